# Every target makes the virtual environment that it needs. None but test-cluster needs root.
PYTHON ?= python3
RANKS ?= 2
BIN := $(CURDIR)/.venv/bin
MFABC := $(BIN)/python -m mfabc_hpc
RUN := $(MFABC) run --ranks $(RANKS) --resume

.PHONY: demo test test-slow test-cluster lint schema paper benchmark peers

demo: .venv/installed
	$(RUN) inputs/induction.toml --out results/demo/induction
	$(RUN) inputs/birth_death.toml --out results/demo/birth_death
	$(MFABC) reduce results/demo/induction
	$(MFABC) reduce results/demo/birth_death

# The tests start many processes. None should compile the package again, or start idle threads.
test test-slow test-cluster: export PYTHONDONTWRITEBYTECODE :=
test test-slow: export OPENBLAS_NUM_THREADS := 1

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow$(if $(QUICK), and not long)"

test-cluster: .venv/installed-dev
	tests/cluster/run

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

schema: .venv/installed
	$(BIN)/python -c 'from mfabc_hpc.readers.schema import json_schema; print(json_schema())' \
		> inputs/run-file.schema.json

# A run has 16 chains, so 312,500 steps of each make the paper's 5 million. QUICK=1 is a trial.
PAPER := results/paper$(if $(QUICK),-quick)
REPEATS ?= $(if $(QUICK),2,6)
STEPS ?= $(if $(QUICK),4000,312500)
INDUCTION_STEPS ?= $(if $(QUICK),2000,312500)
SWEEP := $(MFABC) sweep --ranks $(RANKS) --resume --set sampler.chains=16
BIRTH_DEATH := inputs/birth_death.toml --epsilon 0.1 1 2 --set sampler.steps=$(STEPS) \
	--repeats $(REPEATS) --baselines
INDUCTION := inputs/induction.toml --epsilon 2 4 8 --set sampler.steps=$(INDUCTION_STEPS) \
	--repeats $(if $(QUICK),1,3)
ISOTROPIC := --set sampler.proposal=isotropic

# Each study runs with our kernel, and with the paper's for its screening rates.
paper: .venv/installed
	$(SWEEP) $(BIRTH_DEATH) --out $(PAPER)/birth_death
	$(SWEEP) $(BIRTH_DEATH) $(ISOTROPIC) --out $(PAPER)/birth_death_isotropic
	$(SWEEP) $(INDUCTION) --baselines --out $(PAPER)/induction
	$(SWEEP) $(INDUCTION) $(ISOTROPIC) --out $(PAPER)/induction_isotropic
	for study in $(PAPER)/*/; do $(MFABC) reduce "$$study" || exit; done

benchmark: .venv/installed peers
	$(BIN)/python -m benchmarks.everything results/benchmarks $(ONLY)

peers: .venv-peers/installed .venv-peers-elfi/installed

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[mpich]'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[mpich,dev]'
	touch $@

.venv-peers/installed: benchmarks/speed/peers/requirements.txt
.venv-peers-elfi/installed: benchmarks/speed/peers/requirements-elfi.txt
.venv-peers/installed .venv-peers-elfi/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --requirement $<
	touch $@
