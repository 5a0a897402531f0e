"""Pictures of runs. Matplotlib and PyVista are imported here and nowhere else."""

#: The picture of the energy balance in a run's folder.
PICTURE = "energy.png"
