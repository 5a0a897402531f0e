PYTHON ?= python3
# DOLFINx has wheels for Python 3.12 only.
PEERS_PYTHON ?= python3.12
CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)
# PETSc takes minutes to build and the peers are large, so both live outside the checkout.
export MPI_VENV ?= $(CACHE)/fegf-mpi/venv
export PEERS_VENV ?= $(CACHE)/fegf-peers/venv
BIN := .venv/bin

.PHONY: demo test lint test-mpi benchmark pictures

demo: .venv/installed
	$(BIN)/fegf demo heat -o out/heat --overwrite

test: .venv/installed
	$(BIN)/pytest -n 2 -q

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fegf
	$(BIN)/lint-imports

pictures: .venv/installed
	$(BIN)/python docs/make_pictures.py

test-mpi: $(MPI_VENV)/petsc-built
	$(MPI_VENV)/bin/pip install -q -e '.[mpi]' pytest hypothesis
	$(MPI_VENV)/bin/pytest -q tests/mpi

benchmark: .venv/installed $(PEERS_VENV)/installed
	$(BIN)/python benchmarks/run.py $(SECTIONS)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check -e '.[dev]'
	touch $@

# This needs a C compiler and OpenBLAS: see docs/mpi.md.
$(MPI_VENV)/petsc-built:
	$(PYTHON) -m venv $(MPI_VENV)
	$(MPI_VENV)/bin/pip install -q mpich mpi4py numpy cython setuptools wheel
	PATH="$(MPI_VENV)/bin:$$PATH" PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-debugging=0" $(MPI_VENV)/bin/pip install petsc
	PATH="$(MPI_VENV)/bin:$$PATH" $(MPI_VENV)/bin/pip install --no-build-isolation petsc4py
	touch $@

$(PEERS_VENV)/installed:
	$(PEERS_PYTHON) -m venv $(PEERS_VENV)
	$(PEERS_VENV)/bin/pip install -q dolfinx-solver-real ngsolve
	touch $@
