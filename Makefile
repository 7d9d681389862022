# Every target sets up its own environment in $(VENV), with the sourced ROS 2 if there is one.
PYTHON ?= python3
VENV ?= .venv
PIP_FLAGS ?=
# Each file stays in one process, since its tests share trained models.
PYTEST_FLAGS ?= --numprocesses auto --maxprocesses 4 --dist loadfile

ifdef ROS_DISTRO
# ROS's compiled messages need the numpy that they were built with.
VENV_FLAGS := --system-site-packages
ROS_PACKAGES := numpy==$(shell $(PYTHON) -c 'import numpy; print(numpy.__version__)')
TEST_PACKAGES := $(ROS_PACKAGES) -e '.[dask,test]'
DEMO_PACKAGES := $(ROS_PACKAGES) -e .
else
TEST_PACKAGES := -e '.[dask,ros,test]' -r requirements/colcon.txt
DEMO_PACKAGES := -e '.[ros]'
endif

# The PyPI build of ROS sets this for one environment; inherited, it breaks any other.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE

CREATED := $(VENV)/.created-$(or $(ROS_DISTRO),pypi)
INSTALL := $(VENV)/bin/python -m pip install --quiet --prefer-binary $(PIP_FLAGS)

.PHONY: demo test lint

demo: $(VENV)/.demo
	$(VENV)/bin/kbr-filter demo

test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest $(PYTEST_FLAGS)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# An environment that this file made for another ROS is replaced; anyone else's is added to.
$(CREATED):
	$(PYTHON) -m venv $(if $(wildcard $(VENV)/.created-*),--clear) $(VENV_FLAGS) $(VENV)
	touch $@

$(VENV)/.demo: $(CREATED) setup.py
	$(INSTALL) $(DEMO_PACKAGES)
	touch $@

$(VENV)/.test: $(CREATED) setup.py requirements/colcon.txt requirements/humble.txt requirements/jazzy.txt
	$(INSTALL) $(TEST_PACKAGES)
	touch $@

$(VENV)/.lint: $(VENV)/.test requirements/lint.txt
	$(INSTALL) -r requirements/lint.txt
	touch $@
