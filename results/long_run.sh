# What each runs.sh shares. It sets COMMIT and SMALL_FILES, defines begin, and then reads this file.
#   runs.sh start WORK DATA_DIR   go on from the files in its folder; checkpoints and logs go to WORK
#   runs.sh stop WORK             interrupt the runs, and copy their small files to its folder
here=$(cd "$(dirname "$0")" && pwd)
root=$here/../..
work=$(mkdir -p "$2" && cd "$2" && pwd)

copy_small_files() (
    cd "$2" && rm -rf $SMALL_FILES
    cd "$1"
    for part in $SMALL_FILES; do
        [ -e "$part" ] || continue
        mkdir -p "$2/$(dirname "$part")"
        cp -r "$part" "$2/$part"
    done
)

# launch NAME ARGUMENTS: one zobench command in the background, on one thread.
launch() {
    name=$1
    shift
    OMP_NUM_THREADS=1 nohup nice -n 19 "$root/.venv/bin/python" -m zobench "$@" \
        --device cpu --executor inline --data-dir "$data" --out "$work/out" \
        >>"$work/$name.log" 2>&1 &
    echo $! >"$work/$name.pid"
}

case $1 in
start)
    data=$(cd "$3" && pwd)
    if [ ! -d "$work/code" ]; then
        mkdir -p "$work/code" "$work/out"
        git -C "$root" archive "$COMMIT" zobench | tar -x -C "$work/code"
        copy_small_files "$here" "$work/out"
    fi
    cd "$work/code"
    begin
    ;;
stop)
    pids=$(cat "$work"/*.pid)
    kill $pids 2>/dev/null || true
    for pid in $pids; do
        while kill -0 "$pid" 2>/dev/null; do sleep 1; done
    done
    rm "$work"/*.pid
    copy_small_files "$work/out" "$here"
    # A run that keeps no losses, as AdamW's, begins again elsewhere, so its snapshot is of no use.
    for snapshot in "$here"/unfinished/*.parquet; do
        [ -e "${snapshot%.parquet}.safetensors" ] || rm -f "$snapshot"
    done
    rmdir "$here/unfinished" 2>/dev/null || true
    ;;
esac
