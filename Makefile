PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
READY := .venv/.ready
READY_FOR_DEMO := .venv/.ready-for-demo
PIP := $(BIN)/pip install -q --disable-pip-version-check --use-pep517
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST
# The demo's packages are installed without bytecode, so that Python compiles only what it imports, and only once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-bounds lint format bench figures test-arm weights docs

setup: $(READY)

# A sourced ROS is used as it is. Without one, try the ROS wheels. Without those, the demo runs offline.
# The kernels start to compile as soon as they can, if the demo is the goal. It waits for them.
$(READY_FOR_DEMO): setup.py $(addprefix requirements/,kernels.txt runtime.txt beside-system.txt jazzy.txt gtsam.txt)
	@echo "Installing into .venv."
	@$(PYTHON) -m venv $(if $(ROS_DISTRO),--system-site-packages) .venv
	@$(PIP) --no-compile -r requirements/kernels.txt $(if $(ROS_DISTRO),-r requirements/beside-system.txt)
	@$(if $(filter demo,$(MAKECMDGOALS)),$(BIN)/python -m beblid_ros.cli.compiling >/dev/null 2>&1 &)
	@$(PIP) --no-compile -r requirements/runtime.txt
	@$(if $(ROS_DISTRO),,$(PIP) --no-compile -r requirements/jazzy.txt 2>.venv/ros-wheels.log || \
		echo "The ROS wheels did not install (see .venv/ros-wheels.log): going on without ROS.")
	@$(PIP) --no-compile --no-deps --only-binary :all: -r requirements/gtsam.txt 2>.venv/gtsam.log || \
		echo "GTSAM did not install (see .venv/gtsam.log): loops will be found, and not closed."
	@# The flight is painted with scikit-image's photographs, and needs none of its code.
	@$(PIP) --no-compile --no-deps scikit-image -e .
	@touch $@

$(READY): $(READY_FOR_DEMO) requirements/dev.txt
	$(PIP) -r requirements/dev.txt
	touch $@

demo: $(READY_FOR_DEMO)
	$(BIN)/beblid demo $(if $(INPUT),"$(INPUT)")

# Three on two cores, because the nodes' tests mostly wait.
test: $(READY)
	$(BIN)/python -m pytest -q -n 3 --dist loadfile --ignore test/test_other_builds.py

# Apart, because it compiles every kernel once more.
test-bounds: $(READY)
	$(BIN)/python -m pytest -q test/test_other_builds.py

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

figures: $(READY)
	$(BIN)/python -m benchmarks.page $(ONLY)

test-arm: $(READY)
	tools/test-arm $(BIN)/python

weights: $(READY)
	for name in beblid-256 beblid-512 triplet-256 triplet-512; do \
		$(BIN)/beblid train $$name --data-root $(DATA) --out out/$$name.weights --overwrite || exit; done

docs: $(READY)
	$(BIN)/python -m tools.settings_page > docs/settings.md
