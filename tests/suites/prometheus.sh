#!/bin/bash
# Runs the tests of the alerting rules. Then has a real Prometheus scrape an
# unprivileged exporter, on loopback, and asks it every query of the dashboard.
# Needs root, prometheus, curl and jq.
# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../support/scratch-pool.bash"
need_root
need prometheus promtool curl jq setpriv
files=$(realpath "$(dirname "$0")/../../monitoring")

promtool test rules "$files/regenfs.rules.test.yml"
for alert in $(grep -oP '(?<=alert: ).*' "$files/regenfs.rules.yml" | xargs); do
    grep -q "alertname: $alert$" "$files/regenfs.rules.test.yml" || fail "$alert has no test"
done

start_pool healthy
install "$REGENFS" "$scratch/regenfs"
setpriv --reuid=65534 --regid=65534 --clear-groups "$scratch/regenfs" exporter 127.0.0.1:0 > "$scratch/exporter" &
eventually grep Serving "$scratch/exporter"
exporter=$(grep -o '127[0-9.:]*' "$scratch/exporter")
get() { curl --silent --fail --noproxy '*' "$@"; }
get "http://$exporter/metrics" | promtool check metrics

cat > "$scratch/prometheus.yml" << END
global: {scrape_interval: 1s, evaluation_interval: 1s}
rule_files: [$files/regenfs.rules.yml]
scrape_configs: [{job_name: regenfs, static_configs: [{targets: ["$exporter"]}]}]
END
prometheus --config.file="$scratch/prometheus.yml" --storage.tsdb.path="$scratch/series" \
    --web.listen-address=127.0.0.1:0 > "$scratch/prometheus" 2>&1 &
eventually grep 'Listening on' "$scratch/prometheus"
server=$(grep 'Listening on' "$scratch/prometheus" | grep -o '127[0-9.:]*')
id=$("$REGENFS" status --json "$pool" | jq -r .pool)

has_data() {
    dd if=/dev/urandom of="$pool/file" bs=1M count=2 conv=fsync
    get "http://$server/api/v1/query" --data-urlencode "query=$1" | jq -e '.data.result | any(.value[1] != "NaN")'
}

"$REGENFS" scrub "$pool" > /dev/null
mapfile -t queries < <(jq -r '.panels[].targets[].expr, (.templating.list[].query | capture("query_result\\((?<it>.*)\\)").it)' "$files/regenfs.dashboard.json")
((${#queries[@]} > 10)) || fail "the dashboard's queries were not found"
for query in "${queries[@]}"; do
    query=${query//\$pool/$id}
    eventually has_data "${query//\$__rate_interval/1m}"
done
echo "All ${#queries[@]} queries have data"

rm -rf "${disks[1]:?}"/*
eventually has_data 'ALERTS{alertname="RegenfsDiskFailed",slot="1"}'
kill -KILL "$daemon"
wait "$daemon" 2> /dev/null || true
expect "regenfs_silent{mountpoint=\"$pool\"} 1" get "http://$exporter/metrics"
echo ok
