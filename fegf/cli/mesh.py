"""`fegf mesh`."""

from argparse import Namespace

from fegf.cli.printing import print_json, print_table
from fegf.errors import format_position
from fegf.mesh import describe, read_mesh


def main(options: Namespace) -> int:
    facts = describe(read_mesh(options.mesh))
    if options.json:
        print_json(facts)
        return 0
    measures = ("points", "length", "area", "volume")
    own = measures[facts["cell_dimension"]]
    facet = measures[facts["cell_dimension"] - 1]
    print_table(
        [
            (
                "dimension",
                f"{facts['cell_dimension']}"
                + f" in {facts['dimension']}D space" * (facts["dimension"] > facts["cell_dimension"]),
            ),
            ("cells", f"{facts['cells']:,} ({facts['cell_type']}{', curved' * (facts['order'] == 2)})"),
            ("nodes", f"{facts['nodes']:,}"),
            ("bounds", " to ".join(map(format_position, facts["bounds"]))),
            (own, f"{facts['measure']:.10g}"),
            ("edges", f"{facts['size']['min']:.3g} to {facts['size']['max']:.3g} long"),
            (
                "quality",
                f"{facts['quality']['min']:.2f} at worst, {facts['quality']['mean']:.2f} on average (1 is "
                "ideal)",
            ),
        ]
    )
    boundaries = facts["boundaries"] | {"all": facts["boundaries"].get("all", facts["boundary_measure"])}
    for title, unit, groups, numbers in (
        ("boundary", facet, boundaries, facts["boundary_numbers"]),
        ("region", own, facts["regions"], facts["region_numbers"]),
        ("node set", "nodes", facts["node_sets"], facts["boundary_numbers"]),
    ):
        if groups:
            rows = [
                (name, ", ".join(n for n in numbers if numbers[n] == name), f"{size:.8g}")
                for name, size in groups.items()
            ]
            print()
            print_table([(title, "number", unit), *rows])
    return 0
