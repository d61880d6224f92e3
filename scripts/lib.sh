# shellcheck shell=bash
# What the scripts share. Sourcing this moves to the top of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# The folder of every module.
modules() { git ls-files '*/go.mod' | sed 's|/go.mod$||'; }

# The modules that other programs import.
only_libraries() { grep -vxE 'cmd/molt|e2e|examples'; }
libraries() { modules | only_libraries; }

# The import path of the repository.
base_path() { sed -n 's|^module \(.*\)/moltnumber$|\1|p' moltnumber/go.mod; }

require_clean() { [ -z "$(git status --porcelain --untracked-files=no)" ] || die "commit your changes first"; }

# require_sibling DIR VERSION: every module that requires DIR now requires that version.
require_sibling() {
	local path dir
	path=$(base_path)/$1
	for dir in $(modules); do
		if grep -qE "^(require)?[[:space:]]+$path v" "$dir/go.mod"; then
			go mod edit -require="$path@$2" "$dir/go.mod"
		fi
	done
}

# fetch_from REPOSITORY CACHE: from here on, go gets our modules from that git
# repository, as a user would. They go into the module cache CACHE, so that no
# unpublished version enters the usual one, which still supplies all others.
fetch_from() {
	local base
	base=$(base_path)
	GOPROXY=file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY)
	export GOPROXY GOMODCACHE=$2 GOPRIVATE=$base GOWORK=off GOFLAGS="-modcacherw -buildvcs=false"
	# Hosts differ in whether a repository's URL ends in .git.
	export GIT_CONFIG_COUNT=2
	export GIT_CONFIG_KEY_0="url.file://$1.insteadOf" GIT_CONFIG_VALUE_0="https://${base%.git}"
	export GIT_CONFIG_KEY_1="url.file://$1.insteadOf" GIT_CONFIG_VALUE_1="https://${base%.git}.git"
}

# tidy_command: records the checksums of the siblings that cmd/molt requires.
# Other modules need none, thanks to their replace lines. The command has no
# such lines, because "go install …@version" refuses a module that has.
tidy_command() (
	cache=$(mktemp -d)
	trap 'rm -rf "$cache"' EXIT
	fetch_from "$PWD" "$cache"
	go -C cmd/molt mod tidy 2> >(grep -v '^go: downloading' >&2)
)

# commit_later SUBJECT BODY: commits at least a second after HEAD, because
# pseudo-versions with equal times sort by hash.
commit_later() {
	local when
	when=$(($(git log -1 --format=%ct) + 1))
	[ "$when" -ge "$(date +%s)" ] || when=$(date +%s)
	GIT_AUTHOR_DATE="@$when +0000" GIT_COMMITTER_DATE="@$when +0000" git commit -qam "$1" -m "$2"
}

# go_tool PACKAGE VERSION: installs a tool into the user's cache once, and prints its path.
go_tool() {
	local dir=${XDG_CACHE_HOME:-$HOME/.cache}/molt-go/${1##*/}-$2
	[ -x "$dir/${1##*/}" ] || GOBIN=$dir GOWORK=off go install "$1@$2" >&2
	echo "$dir/${1##*/}"
}
