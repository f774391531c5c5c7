#!/usr/bin/env bash
# Gives DStore and one unreplicated, memory-only Redis the same load in one run, so that their
# ratio can be compared between machines. Needs redis-server and redis-benchmark.
#
#     bench/throughput.sh [PORT]
set -euo pipefail
cd "$(dirname "$0")/.."

port=${1:-7400}
dstore=${DSTORE:-target/release/dstore}
[ -n "${DSTORE:-}" ] || cargo build --release --quiet
scratch=$(mktemp -d)
server=
trap '[ -z "$server" ] || { kill "$server"; wait "$server"; }; rm -rf "$scratch"' EXIT

# measure LABEL READY-TEXT COMMAND...
measure() {
    local label=$1 ready=$2 pipeline
    shift 2
    "$@" >"$scratch/log" 2>&1 &
    server=$!
    until grep -q "$ready" "$scratch/log"; do
        kill -0 "$server" 2>/dev/null || { server=; cat "$scratch/log"; exit 1; }
        sleep 0.1
    done
    for pipeline in 1 16; do
        redis-benchmark -h 127.0.0.1 -p "$port" -t set,get -d 1024 -c 64 -r 100000 -n 100000 \
            -P "$pipeline" --csv | tr -d '"' |
            awk -F, -v label="$label" -v pipeline="$pipeline" \
                'NR > 1 { printf "%-14s %s x%-3s %7.0f/s   p99 %6.1f ms\n", label, $1, pipeline, $2, $7 }'
    done
    kill "$server"
    wait "$server"
    server=
    rm -rf "$scratch/data"
}

measure "redis" "Ready to accept" redis-server --bind 127.0.0.1 --port "$port" --save '' --dir "$scratch"
for verb in launch up; do
    measure "dstore $verb" "^ready" "$dstore" "$verb" --port "$port" --dir "$scratch/data"
done
