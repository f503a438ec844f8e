#!/bin/sh
# A ticket's life with curl and jq: ask, wait, renew, release.
#
#   SLOTD_SERVER=http://127.0.0.1:7070 examples/curl/ticket.sh
set -eu
server=${SLOTD_SERVER:-http://127.0.0.1:7070}

# api METHOD PATH [BODY] prints the reply, or fails with slotd's message.
api() {
  # The token goes by standard input, to stay out of the list of processes.
  if reply=$(printf 'Authorization: Bearer %s' "${SLOTD_TOKEN:-}" | curl -sS --fail-with-body -H @- -X "$1" -d "${3:-}" "$server/v1/$2"); then
    printf '%s\n' "$reply"
  else
    printf '%s\n' "$reply" | jq -r .error.message >&2
    return 1
  fi
}
field() { printf '%s\n' "$ticket" | jq -r "$1"; }

ticket=$(api POST tickets '{"org": "acme", "user": "ana", "stream": "nginx", "lease": "30s", "async": true}')
id=$(field .id)
trap 'api DELETE "tickets/$id" "{\"outcome\": \"cancelled\"}" >/dev/null' EXIT # This changes nothing once it has ended.
trap 'exit 1' INT TERM

while [ "$(field .state)" = queued ]; do
  field '"waiting at position \(.position): \(.reason)"'
  ticket=$(api GET "tickets/$id?wait=5s")
done
if [ "$(field .state)" != running ]; then
  field .error.message >&2
  exit 1
fi
field '"running on \([.nodes[].name] | join(", "))"'

for fraction in 0.5 1; do
  # A step of the query goes here. It must take less than the lease. A failed renewal ends the script.
  ticket=$(api POST "tickets/$id/renew" "{\"progress\": {\"fraction\": $fraction}}")
done

ticket=$(api DELETE "tickets/$id" '{"result_count": 42}')
field '"\(.id) is \(.state)"'
