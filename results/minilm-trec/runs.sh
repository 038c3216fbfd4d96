#!/bin/sh
# The study of this folder, from the commit that began it. ../long_run.sh has the usage.
set -eu
COMMIT=b79229c41451b420b0869e238895cc9e199d7699
# The prices were measured once, on a quiet machine. The other calibration does not travel.
SMALL_FILES="comparison runs unfinished calibration/prices-*.json"

begin() {
    cp "$here/study.toml" .
    # With this much time, neither the runs nor the tuning are cut short.
    launch study compare --suite study.toml --metric loss --margin 0.01 --within 1000h
}

. "$(dirname "$0")/../long_run.sh"
