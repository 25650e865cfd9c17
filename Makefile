# Every target does the set-up that it needs. PYTHON=/path/to/python chooses the interpreter.
BIN := .venv/bin
SOURCES := $(sort $(shell find cli control problems solvers -name '*.py'))
# The editable install links file by file, so it is renewed when the list of files changes.
INSTALLED := .venv/installed-$(firstword $(shell echo $(SOURCES) | cksum))
# The tests' forms stay out of the user's cache, and what other jobs left there out of the tests.
# The tests launch many processes, which without bytecode would each compile all that they import.
PYTEST := PYTHONDONTWRITEBYTECODE= XDG_CACHE_HOME="$(CURDIR)/.venv/cache" $(BIN)/pytest -q

.PHONY: demo test benchmark lint install clean

demo: $(INSTALLED)
	$(BIN)/pdecontrol demo semilinear --output results/semilinear

test: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(PYTEST) -n 2 --dist worksteal -m "not launches"
	$(PYTEST) -m launches

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(INSTALLED) .venv-peers/installed
	$(BIN)/python benchmarks/compare.py

# The peers stay out of our environment. Two of them ask for another DOLFINx, hence --no-deps.
.venv-peers/installed: | $(INSTALLED)
	$(BIN)/python -m venv .venv-peers
	.venv-peers/bin/pip install --quiet dolfinx-solver-real scipy casadi pyadjoint-ad h5py petsctools
	.venv-peers/bin/pip install --quiet --no-deps dolfinx-adjoint==0.4.0 fenicsx-compat
	@touch $@

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	@sh scripts/create-venv.sh
	$(BIN)/python -m pip install --quiet --no-compile -e '.[dev]' --config-settings editable_mode=strict
	@rm -f .venv/installed-* && touch $@

clean:
	rm -rf .venv .venv-* build *.egg-info
