# Every target makes the virtual environment that it needs. None but test-cluster needs root.
PYTHON ?= python3
RANKS ?= 2
BIN := $(CURDIR)/.venv/bin
MFABC := $(BIN)/python -m mfabc_hpc
PARALLEL := $(BIN)/mpirun -n $(RANKS) $(MFABC)

.PHONY: demo test test-slow test-cluster lint paper benchmark

demo: .venv/installed
	$(PARALLEL) run inputs/induction.toml --out results/demo/induction --resume
	$(PARALLEL) run inputs/birth_death.toml --out results/demo/birth_death --resume
	$(MFABC) reduce results/demo/induction
	$(MFABC) reduce results/demo/birth_death

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-cluster: .venv/installed-dev
	tests/cluster/run

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A run is 16 chains, so 312,500 steps of each make the paper's 5 million. QUICK=1 is a trial.
ifdef QUICK
PAPER := results/paper-quick
REPEATS := 2
BIRTH_DEATH := --set sampler.steps=5000
INDUCTION := --set sampler.steps=2000
else
PAPER := results/paper
REPEATS := 6
BIRTH_DEATH := --set sampler.steps=312500
INDUCTION := --set sampler.steps=312500
endif
SWEEP := $(PARALLEL) sweep --team-size 1 --resume --baselines --set sampler.chains=16 \
	--set sampler.proposal=isotropic

paper: .venv/installed
	$(SWEEP) inputs/birth_death.toml --out $(PAPER)/birth_death $(BIRTH_DEATH) \
		--repeats $(REPEATS) --epsilon 0.1 1 2
	$(SWEEP) inputs/induction.toml --out $(PAPER)/induction $(INDUCTION) --epsilon 2 4 8
	$(MFABC) reduce $(PAPER)/birth_death
	$(MFABC) reduce $(PAPER)/induction

benchmark: .venv/installed .venv-peers/installed
	$(BIN)/python benchmarks/everything.py results/benchmarks $(ONLY)

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[mpich]'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[mpich,dev]'
	touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	touch $@
