#!/bin/sh
# The two runs of this folder, from the commit that began them. ../long_run.sh has the usage.
set -eu
COMMIT=f2f558bdb64f6e8d1c5628095fb5694a15e0e4d0
SMALL_FILES="unfinished runs replay"

one_run() {
    launch "$1" run --suite roberta --tasks trec --seeds 13 --methods "$@" \
        --budget steps --limit 3000 --set evaluations=8 --set dev_size=64
}

begin() {
    one_run conmezo
    one_run mezo --set lr=2e-6
}

. "$(dirname "$0")/../long_run.sh"
