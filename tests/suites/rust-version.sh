#!/bin/bash
# Checks that no dependency needs a newer Rust than Cargo.toml states, and that
# the manual states the same. Needs python3.
set -euo pipefail
cd "$(dirname "$0")/../.."

host=$(rustc -vV | sed -n 's/^host: //p')
cargo metadata --locked --format-version 1 --filter-platform "$host" | python3 -c '
import json, sys
needs = {it["name"] + " " + it["version"]: it["rust_version"] or "1" for it in json.load(sys.stdin)["packages"]}
stated = next(version for name, version in needs.items() if name.startswith("regenfs "))
numbers = lambda version: [int(part) for part in (version + ".0.0").split(".")[:3]]
faults = [f"{name} needs Rust {version}" for name, version in needs.items() if numbers(version) > numbers(stated)]
for page in "README.md", "docs/getting-started.md":
    if f"Rust {stated} or later" not in open(page, encoding="utf-8").read():
        faults.append(f"{page} gives another version")
if faults:
    sys.exit(f"Cargo.toml states Rust {stated}, but " + "; ".join(faults))'
echo ok
