package main

import (
	"strconv"
	"strings"
	"unicode"
)

// printable escapes what a terminal would act on, so that other people's text
// stays text. Line feeds and tabs pass.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) && r != '\n' && r != '\t' || unicode.Is(unicode.Bidi_Control, r) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// singleLine keeps other people's text from posing as a row of its own.
func singleLine(text string) string {
	return strings.NewReplacer("\n", `\n`, "\t", `\t`).Replace(printable(text))
}

// shellWord quotes a word that a shell would split, expand or drop.
func shellWord(word string) string {
	if word != "" && !strings.ContainsAny(word, " \t\n\\'\"`$&;|<>()*?[]{}!#~") {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
