PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
READY := .venv/.ready
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST

.PHONY: setup demo test lint format bench bench-node test-arm experiments weights docs

setup: $(READY)

# A sourced ROS is used as it is. Without one, try the ROS wheels. Without those, the demo runs offline.
$(READY): setup.py requirements/dev.txt requirements/jazzy.txt
	$(PYTHON) -m venv $(if $(ROS_DISTRO),--system-site-packages) .venv
	$(BIN)/pip install -q -r requirements/dev.txt
	$(BIN)/pip install -q --no-deps -e .
	$(if $(ROS_DISTRO),,$(BIN)/pip install -q -r requirements/jazzy.txt || echo "No ROS wheels for this machine: going on without ROS.")
	touch $@

demo: $(READY)
	$(BIN)/beblid demo $(if $(INPUT),"$(INPUT)")

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

bench: $(READY)
	$(BIN)/beblid bench --all --rounds 2 $(if $(wildcard $(DATA)/oxford),--photos $(DATA)/oxford \
		--sequence $(DATA)/sequences/euroc_mh01 --sequence $(DATA)/sequences/kitti_06)

bench-node: $(READY)
	$(BIN)/python -m benchmarks.node

test-arm: $(READY)
	tools/test-arm $(BIN)/python

experiments: $(READY)
	$(BIN)/python -m benchmarks.experiments $(DATA)

weights: $(READY)
	for name in beblid-256 beblid-512 triplet-256 triplet-512; do \
		$(BIN)/beblid train $$name --data-root $(DATA) --out out/$$name.weights --overwrite || exit; done

docs: $(READY)
	$(BIN)/python -m tools.settings_page > docs/settings.md
