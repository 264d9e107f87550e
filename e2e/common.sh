# shellcheck shell=bash
# What the scripts of e2e/ share.

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
target=${CARGO_TARGET_DIR:-$root/target}

fail() {
  echo "${0##*/}: $*" >&2
  exit 1
}

need_root() {
  ((EUID == 0)) || fail "it $1: run it as root, on Debian or a system like it"
}

install_packages() {
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing ${missing[*]}." >&2
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 install -qq \
    --no-install-recommends "${missing[@]}" >/dev/null
}

# Prints the path of the binary to test: $E2E_BINARY, or one built in this profile (debug, release).
xashard_binary() {
  if [[ -n ${E2E_BINARY:-} ]]; then
    [[ -x $E2E_BINARY ]] || fail "E2E_BINARY is $E2E_BINARY, which is no program: build it, or unset the variable"
    realpath "$E2E_BINARY"
  else
    cargo build --manifest-path "$root/Cargo.toml" --profile "${1/debug/dev}" -p xashard >&2 &&
      realpath "$target/$1/xashard"
  fi
}

await() {
  local deadline=$((SECONDS + 120))
  until "$@" &>/dev/null; do
    ((SECONDS < deadline)) || fail "gave up waiting for: $*"
    sleep 0.2
  done
}

# Replaces the shell with a PostgreSQL program run as the user postgres. Call it in a subshell.
exec_postgres() {
  local bin
  bin=$(find /usr/lib/postgresql -maxdepth 2 -name bin | sort -V | tail -n 1)
  exec setpriv --reuid=postgres --regid=postgres --clear-groups env -C / "$bin/$1" "${@:2}"
}

# Makes a self-signed certificate for the shards east and west, and two tokens, in a folder.
make_credentials() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2 -subj /CN=east \
    -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth \
    -addext subjectAltName=DNS:east,DNS:west,DNS:localhost,IP:127.0.0.1 \
    -keyout "$1/tls.key" -out "$1/tls.crt" 2>/dev/null
  openssl rand -hex 16 >"$1/token"
  openssl rand -hex 16 >"$1/admin-token"
}

# Builds a program of e2e/blackbox and runs it with a network, mounts and process ids of its own.
# That network has no way out, and all that the program starts dies with it or with this script.
run_blackbox() {
  command -v go >/dev/null || fail "it needs Go: install that from https://go.dev/dl"
  go build -C "$root/e2e/blackbox" -buildvcs=false -o "$target/blackbox/" "./cmd/$1"
  setpriv --pdeathsig KILL unshare --net --pid --mount-proc --kill-child \
    sh -c 'mount -t tmpfs run /run && ip link set lo up && exec "$@"' - "$target/blackbox/$1" "${@:2}" &
  wait $!
}
