# Sourced by scripts/run and scripts/mpiexec. Finds or builds Firedrake, and exports what it needs.
# Sets $python, and $route to conda, debian or active.
. "$scripts/setup/routes.sh"
cache=${FIREDRAKE_KS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-ks}
[[ $cache = /* ]] || cache=$PWD/$cache  # the program may change its directory

# Looks without importing: importing Firedrake would start MPI, which a rank may do only once.
has_firedrake() {
    "$1" -c 'import importlib.util as u, sys; s = u.find_spec("firedrake")
sys.exit(s is None or s.origin is None)' 2>/dev/null
}

python=$(command -v python3 || true)
if [ "${python%/*}" -ef "$cache/conda/env/bin" ]; then
    load_route conda  # mpiexec puts it on a remote PATH, without the rest of its environment
elif [ -n "$python" ] && has_firedrake "$python"; then
    route=active
else
    choose_route
fi

if [ "$route" != active ]; then
    check_launcher
    if ! is_built "$route"; then
        "$scripts/build-firedrake" "$cache" >&2 </dev/null
        choose_route  # the build may have fallen back
    fi
    python=$prefix/bin/python
    activate
fi

export PYTHONPATH=${scripts%/*}${PYTHONPATH:+:$PYTHONPATH}
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
# More ranks than cores, in the words of Open MPI 4 and of Open MPI 5.
export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
export PRTE_MCA_rmaps_default_mapping_policy=$policy
if [ "$(id -u)" = 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi
