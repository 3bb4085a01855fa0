#!/usr/bin/env bash
# Tests alerts.yml with promtool, which comes with Prometheus.
set -euo pipefail
cd "$(dirname "$0")"

# 77 is the customary code of a check that could not run.
command -v promtool >/dev/null || { echo "NOT RUN: this check needs promtool" >&2; exit 77; }

while read -r alert; do
    grep -q "alertname=\"$alert\"" alerts.test.yml || { echo "FAILED: no test raises $alert" >&2; exit 1; }
done < <(sed -n 's/^ *- alert: //p' alerts.yml)
promtool check rules alerts.yml
promtool test rules alerts.test.yml
