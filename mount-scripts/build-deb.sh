#!/bin/sh
# Builds the Debian package, and prints its path. It needs cargo-deb.
#   build-deb.sh [--no-build]    with --no-build, packages the last release build
set -eu
cd "$(dirname "$0")/.."
release=${CARGO_TARGET_DIR:-target}/release
[ "${1-}" = --no-build ] || cargo build --release --locked
rm -rf "$release/share"
"$release/regenfs" manuals "$release/share"
gzip -9n "$release"/share/man/man1/*
cargo deb --no-build --strip --locked
