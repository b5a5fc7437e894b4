services:
  plain: {command: redis-server --port 6380}
  quotes:
    command: sh -c 'echo "a  b" $$HOME' "it's" \"x a\ b '' ""
  escapes:
    command: 'printf "a\"b" "c\\d" ''e\f'' g"h"i'
  substitution:
    command: echo $$(date +%s) `id -u`
