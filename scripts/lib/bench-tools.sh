# shellcheck shell=bash
# The load generator and the peers of scripts/bench. Source scripts/lib/tools.sh first.

# h2load, pdftotext and nginx with LuaJIT, unpacked from Debian or Ubuntu packages into .tools/peers. Needs no root.
install_peers() {
  local packages=(nghttp2-client nginx libnginx-mod-http-ndk libnginx-mod-http-lua
    lua-cjson lua-resty-core lua-resty-lrucache poppler-utils)
  install_once peers "${packages[*]}" unpack_debs "$TOOLS/peers" "${packages[@]}"
}

install_litellm() {
  install_venv litellm "$ROOT/benches/litellm/requirements.txt"
}

# unpack_debs FOLDER PACKAGE...: these packages, and those of their dependencies that the system lacks.
unpack_debs() {
  local folder=$1 missing package
  shift
  missing=$(apt-get --simulate install --no-install-recommends "$@" | awk '/^Inst/ {print $2}')
  rm -rf "$folder" && mkdir -p "$folder" && cd "$folder" || return
  # shellcheck disable=SC2086 # a list of names
  if ! apt-get download -qq "$@" $missing; then
    echo "The benchmark needs Debian or Ubuntu with fresh package lists: run apt-get update" >&2
    return 1
  fi
  for package in ./*.deb; do
    dpkg-deb --extract "$package" . && rm "$package" || return
  done
}
