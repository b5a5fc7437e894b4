services:
  a:
    command: [x, $WORD, "${WORD}s", "${MISSING:-fallback}", "${BLANK:-b}", "${BLANK-b}", "${WORD:+set}", "${BLANK+set}", "${BLANK:+set}",
      "${MISSING:-${WORD:-no}}", "$$WORD", "${WORD:?needed}", "$MISSING.", "5$", "a $ b", '${MISSING:-{"a":1}}', "${MISSING-$$}"]
