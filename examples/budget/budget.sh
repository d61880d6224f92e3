#!/usr/bin/env bash
# Alice gives her agent a budget of 100 USD, and the agent passes 40 of it on to a
# helper. A gate enforces both, until Alice revokes hers. It needs molt and curl.
set -euo pipefail

dir=$(mktemp -d)
servers=()
trap '[ ${#servers[@]} = 0 ] || kill "${servers[@]}" || true; wait; rm -rf "$dir"' EXIT
cd "$dir"

# serve NAME ARGS... starts "molt NAME serve" on a free port, and sets url to its address.
serve() {
	local name=$1 listening='"msg":"listening","url":"([^"]+)"'
	shift
	: >"$name.log"
	molt "$name" serve --listen 127.0.0.1:0 "$@" 2>>"$name.log" &
	servers+=($!)
	until [[ $(<"$name.log") =~ $listening ]]; do
		kill -0 $! 2>/dev/null || { cat "$name.log" >&2; exit 1; }
		sleep 0.1
	done
	url=${BASH_REMATCH[1]}
}

# expect STATUS TEXT COMMAND... stops the script unless the command exits so and prints the text.
expect() {
	local want=$1 text=$2 status=0 output
	shift 2
	output=$("$@" 2>&1) || status=$?
	if [[ $status != "$want" || $output != *"$text"* ]]; then
		echo "expected status $want and $text, but got status $status: $output" >&2
		exit 1
	fi
	echo "   $text"
}

echo "1. Three agents register."
serve registry --dir registry
registry=$url
for name in alice agent helper; do
	molt key new $name.key >/dev/null
	molt did register --key $name.key --registry-url "$registry" >$name.did
done

echo "2. A gate sells a report for 25 USD."
# The registry's statistics stand in for your own service, which would be the upstream.
serve gate --upstream "$registry" --route 'GET /swarm/stats reports/read 25 USD' \
	--principal "$(<alice.did)" --registry-url "$registry" --db sqlite:gate.db
report=$url/swarm/stats

echo "3. Alice issues 100 USD to her agent, which can delegate 40 of it, but not 101."
molt aae issue --key alice.key --holder "$(<agent.did)" --action 'reports/*' \
	--budget 100 --currency USD --valid-for 1h --may-delegate >agent.json
molt aae delegate --key agent.key --chain agent.json --holder "$(<helper.did)" --budget 40 >helper.json
expect 1 "at most the parent's 100" \
	molt aae delegate --key agent.key --chain agent.json --holder "$(<helper.did)" --budget 101

echo "4. The helper buys a report with curl. The same headers do not buy another."
molt gate headers --key helper.key --chain helper.json "$report" >headers.txt
expect 0 'status 200' curl -sS -w 'status %{http_code}' -H @headers.txt "$report"
expect 0 denied:holder_binding_mismatch curl -sS -H @headers.txt "$report"

echo "5. A second report would take the helper past its 40 USD. The agent can still buy one."
expect 1 'denied:limit_exceeded by constraints.limits.totalBudget "40"' \
	molt gate request --key helper.key --chain helper.json "$report"
molt gate request --key agent.key --chain agent.json "$report" >report.json

echo "6. Alice revokes. Her agent is refused with 50 USD left, and so is its helper."
molt credential revoke --key alice.key agent.json
expect 1 denied:credential_revoked molt gate request --key agent.key --chain agent.json "$report"
expect 1 denied:credential_revoked molt gate request --key helper.key --chain helper.json "$report"
