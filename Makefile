# Each target sets up what it needs in .venv. Python 3.11+, make and a C compiler are enough.
PYTHON ?= python3
CLANG ?= clang
BIN := $(CURDIR)/.venv/bin
PIP := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check
BUILD := pyproject.toml setup.py $(shell find auditd -name '*.[ch]')
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv -g
FUZZ_SECONDS ?= 120
# The tests mostly wait for deadlines, so more of them run at once than there are cores.
JOBS ?= 4
PYTEST := "$(BIN)/pytest" -n $(JOBS) --dist worksteal
RELEASES := $(patsubst tests/release/%,.venv/releases/%,$(wildcard tests/release/at_*/COMMIT))

.PHONY: demo demo-cluster lint compiled test test-all releases sanitize fuzz has-clang simulate \
	chaos chaos-spool chaos-cluster bench fixtures clean

demo: .venv/has-daemon
	"$(BIN)/python" -m producers demo

demo-cluster: .venv/has-demo-cluster
	"$(BIN)/python" -m producers demo-cluster

lint: .venv/has-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

# The tests start thousands of interpreters, which should find the code compiled.
compiled: .venv/has-test
	"$(BIN)/python" -m compileall -q auditd producers tests

# tests/conftest.py says which tests are quick.
test: lint compiled
	$(PYTEST) --quick

# The packages come first, so that mypy sees those which `make test` goes without.
test-all: .venv/has-test-all releases test
	$(PYTEST) -m full
	$(MAKE) sanitize

releases: $(RELEASES)

# The kernel's tests and the fuzzer's kept inputs under ASan and UBSan, in a copy of the tree. It
# needs GCC on Linux.
sanitize: .venv/has-test-all
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -R auditd tests pyproject.toml setup.py README.md build/sanitize
	cd build/sanitize && find . -name '*.so' -delete && \
	CFLAGS="$(SANITIZE)" "$(BIN)/python" setup.py -q build_ext --inplace -j 2 && \
	NO_SKIPS=1 PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so)" "$(BIN)/pytest" -q -n 2 tests/kernel tests/fuzz

# FUZZ names the targets, if not all. What a run learns stays in build/fuzz for the next. atheris
# brings the sanitizers' runtime, so their flags are in CC, and are kept from the linker.
fuzz: has-clang .venv/has-fuzz
	rm -rf build/fuzz/tree && mkdir -p build/fuzz/tree
	cp -R auditd tests pyproject.toml setup.py README.md build/fuzz/tree
	cd build/fuzz/tree && find . -name '*.so' -delete && \
	CC="$(CLANG) -fsanitize=fuzzer-no-link $(SANITIZE)" LDSHARED="$(CLANG) -shared" \
	CFLAGS="-fno-wrapv -Wno-initializer-overrides" "$(BIN)/python" setup.py -q build_ext --inplace && \
	"$(BIN)/python" -m tests.fuzz --work .. --seconds $(FUZZ_SECONDS) $(FUZZ)

has-clang:
	@command -v $(CLANG) >/dev/null || { echo "make fuzz needs clang, and $(CLANG) was not found." \
		"Install it (on Debian: apt install clang), or name it, as in CLANG=clang-18." >&2; exit 1; }

simulate: .venv/has-daemon
	"$(BIN)/python" -m tests.simulator $(SIMULATE)

chaos: .venv/has-test
	CHAOS_KILLS=100 "$(BIN)/pytest" tests/test_chaos.py

# -rP shows how many kills caught a message in hand.
chaos-spool: .venv/has-test
	CHAOS_KILLS=$${CHAOS_KILLS:-1000} "$(BIN)/pytest" -rP tests/test_chaos_spool.py

# -rP shows how long the failovers took.
chaos-cluster: .venv/has-test-all
	CHAOS_FAILOVERS=$${CHAOS_FAILOVERS:-100} "$(BIN)/pytest" -rP tests/cluster/test_failovers.py

bench: .venv/has-bench $(RELEASES)
	"$(BIN)/python" -m benchmarks $(SUITES)

# Each release writes those of its fixtures that are missing, with the harness that came with it.
# Fixtures stand for what users have on disk, so never remove one to make a test pass.
fixtures: $(RELEASES)
	for home in $(^D); do \
		ln -sfn "$(CURDIR)/tests/release" $$home/tests/release && \
		(cd $$home && "$(BIN)/python" -m tests.release.write_fixtures) || exit; \
	done

clean:
	rm -rf .venv build *.egg-info
	find auditd -name '*.so' -delete

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/has-daemon: $(BUILD) | .venv/pyvenv.cfg
	$(PIP) -e .
	touch $@

.venv/has-test-all: $(BUILD) | .venv/pyvenv.cfg
	$(PIP) -e '.[test-all]'
	touch $@ .venv/has-test .venv/has-daemon

.venv/has-%: $(BUILD) | .venv/pyvenv.cfg
	$(PIP) -e '.[$*]'
	touch $@ .venv/has-daemon

# A release, built where it is unpacked. It shares the dependencies in .venv. A copy of the tree
# that lacks the history goes without it, and the tests that need it skip.
.venv/releases/%/COMMIT: tests/release/%/COMMIT | .venv/has-test-all
	rm -rf $(@D)
	if git cat-file -e $$(cat $<) 2>/dev/null; then \
		mkdir -p $(@D) && git archive $$(cat $<) | tar -x -C $(@D) && \
		(cd $(@D) && "$(BIN)/python" setup.py -q build_ext --inplace && \
		"$(BIN)/python" -m compileall -q auditd && rm -rf build tests/release) && cp $< $@; \
	else echo "The commit in $< is not in this tree's history, so that release is not built."; fi
