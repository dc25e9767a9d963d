BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The strict editable install links each file, so it is redone when one is added or removed.
PACKAGE_FILES := $(shell find api data inference models reports -name '*.py' | sort | cksum | cut -d' ' -f1)
LINKED := .venv/linked-$(PACKAGE_FILES)
NEWEST := 3.13
MODELS := heckman labor_supply endogenous_heckman klein_vella treatment switching

.PHONY: demo quick test test-slow test-lowest test-newest fuzz studies calibration lint docs wheel-check bench notebooks lab replications pins clean

demo: $(LINKED)  ## Fit the Mroz wage equation three ways, check it, and mend it
	$(BIN)/selectivity demo --output output

quick: .venv/extra-dev  ## The tests to run while editing
	$(BIN)/python -m pytest -q -n auto --dist worksteal tests/test_imports.py tests/data/test_formulas.py \
		$(foreach model,$(MODELS),tests/models/$(model)/test_$(model).py)

test: .venv/extra-dev  ## The tests, but for the slow ones
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m "not study and not slow"

test-slow: .venv/extra-dev  ## The slow ones
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m "slow and not study"

test-lowest: $(BIN)/python  ## The tests at the lowest declared versions (needs uv)
	$(BIN)/python scripts/check_versions.py lowest -q -n auto --dist worksteal

test-newest: $(BIN)/python  ## The tests at the newest versions, on Python 3.13 (needs uv)
	$(BIN)/python scripts/check_versions.py newest --python $(NEWEST) -q -n auto --dist worksteal

fuzz: .venv/extra-dev  ## The parsers on many random inputs, new ones each run
	FUZZ_EXAMPLES=5000 $(BIN)/python -m pytest -q -n auto tests/test_fuzz.py

studies: .venv/extra-dev  ## The long statistical studies: coverage, size and bias
	$(BIN)/python -m pytest -q -n auto --dist worksteal -rP -m study

calibration: $(LINKED)  ## Simulation-based calibration of each model's posterior
	$(BIN)/python benchmarks/calibration.py

lint: .venv/extra-dev  ## ruff, mypy and the import contract
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p selectivity
	$(BIN)/lint-imports

docs: .venv/extra-docs  ## Build the manual as a site; a warning or a broken link fails it
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html. For excerpts in searches: $(BIN)/python -m http.server -b 127.0.0.1 -d build/site"

wheel-check: .venv/extra-dev  ## Install the built wheel outside the checkout, and run the demo
	scripts/check-wheel

bench: $(LINKED)  ## Speed and memory, as ratios to gretl, nutpie and others
	$(BIN)/python benchmarks/speed.py

notebooks: .venv/extra-dev  ## Rerun the notebooks in place
	$(BIN)/python scripts/run_notebooks.py --write

lab: .venv/extra-lab  ## Open the notebooks
	$(BIN)/jupyter lab notebooks

replications: $(LINKED)  ## Rebuild the pages in reports/replications
	for name in heckman schwiebert mroz klein-vella arnold-joshi; do \
		$(BIN)/selectivity replicate $$name --output reports/replications || exit 1; done

pins:  ## Refresh constraints.txt (needs uv)
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.12 --upgrade \
		--no-header --no-annotate --quiet --output-file constraints.txt

clean:
	rm -rf .venv .venv-* build dist output *.egg-info

$(BIN)/python:
	python="$$(PYTHON='$(PYTHON)' scripts/find-python)" && "$$python" -m venv .venv

$(LINKED): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(PIP) --config-settings editable_mode=strict --editable .
	rm -f .venv/linked-* && touch $@

.venv/extra-%: $(LINKED)
	$(PIP) --config-settings editable_mode=strict --editable '.[$*]'
	touch $@
