PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
LDCONFIG ?= yes
CARGO ?= cargo
CARGO_TARGET_DIR ?= target
SECONDS ?= 600
SEQUENCES ?= 100000

RELEASE := $(abspath $(CARGO_TARGET_DIR))/release
LIBRARY := $(RELEASE)/libsocket_wrapper.so
SOURCES := Cargo.toml Cargo.lock build.rs layout.ld packaging/soname.rs \
	$(shell find src crates -type f -not -path '*/tests/*' -not -path 'crates/testkit/*')
LAYOUT := LDCONFIG='$(LDCONFIG)' DESTDIR='$(DESTDIR)' BINDIR='$(BINDIR)' LIBDIR='$(LIBDIR)' INCLUDEDIR='$(INCLUDEDIR)' DATADIR='$(DATADIR)'

.PHONY: all demo test test-programs test-harnesses test-install test-machines soak concurrent differential bench install uninstall deb clean

all: $(RELEASE)/swrap

# A file and not a phony target, so that `make && sudo make install` needs no Cargo the second time.
$(RELEASE)/swrap: $(SOURCES)
	$(CARGO) build --release --package socket_wrapper --package socket_wrapper_noop --package swrap --locked
	@touch '$@'

$(RELEASE)/demo: examples/demo.c | all
	$(CC) -O2 -Wall -o '$@' $<

demo: all $(RELEASE)/demo
	@examples/demo.sh '$(RELEASE)'

test:
	$(CARGO) test --workspace --locked

soak:
	SWRAP_SECONDS=$(SECONDS) $(CARGO) test --test soak -- --nocapture

concurrent:
	SWRAP_SECONDS=$(SECONDS) $(CARGO) test --test concurrent -- --nocapture

differential:
	SWRAP_SEQUENCES=$(SEQUENCES) $(CARGO) test --test differential -- --nocapture

# These need root, and the Debian packages that each script names.
test-programs: all
	for script in programs loops sandboxes tools recipes; do tests/harnesses/$$script '$(LIBRARY)' || exit; done

test-harnesses: all
	for script in samba sssd dns extensions; do tests/harnesses/$$script '$(LIBRARY)' || exit; done
	SAMBA_ORDER=own tests/harnesses/samba '$(LIBRARY)'

test-install:
	tests/install

test-machines:
	tests/machines

bench: all
	status=0; for script in compare scale programs; do bench/$$script '$(LIBRARY)' || status=1; done; \
		bench/lab '$(RELEASE)/swrap' || status=1; exit $$status

install: all
	$(LAYOUT) packaging/install '$(RELEASE)'

uninstall:
	$(LAYOUT) packaging/install --remove

deb: all
	packaging/deb '$(RELEASE)'

clean:
	$(CARGO) clean
