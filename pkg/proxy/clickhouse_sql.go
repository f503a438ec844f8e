package proxy

import (
	"bytes"
	"cmp"
)

// neverQueued reports whether a statement is a health check, ingestion, or a way to
// find and stop queries. whole is false if only its start is given.
func neverQueued(sql []byte, whole bool) (yes bool) {
	l := &lexer{sql: sql}
	switch first := l.next(); {
	case first.is("KILL"):
		yes = whole && !hasSubquery(l)
	case first.is("SHOW"):
		yes = l.next().is("PROCESSLIST")
	case first.is("SELECT"):
		yes = whole && l.next().is("1") && onlyFormatFollows(l)
	case first.is("INSERT"):
		yes = bringsItsData(l)
	}
	return yes && !l.doubtful
}

func hasSubquery(l *lexer) bool {
	for t := l.next(); len(t.text) > 0; t = l.next() {
		if t.is("SELECT") {
			return true
		}
	}
	return false
}

func onlyFormatFollows(l *lexer) bool {
	t := l.next()
	if t.is("FORMAT") {
		l.next()
		t = l.next()
	}
	if t.is(";") {
		t = l.next()
	}
	return len(t.text) == 0
}

// bringsItsData tells an INSERT of rows from an INSERT … SELECT, which is a query.
func bringsItsData(l *lexer) bool {
	var isName bool
	for last, t := (token{}), l.next(); len(t.text) > 0; last, t = t, l.next() {
		switch {
		case isName:
		case t.is("SELECT"), t.is("WITH"):
			return false
		case t.depth == 0 && t.is("VALUES"):
			return !hasSubquery(l)
		case t.depth == 0 && t.is("FORMAT"):
			return !l.next().is("Values") || !hasSubquery(l)
		}
		isName = t.is(".") || !isName && t.is("INTO") || last.is("INTO") && t.is("TABLE")
	}
	return false
}

// takeWorkload returns the workload that a query's own SETTINGS clause names, and
// overwrites that part with spaces. The clause of a table or a user is not a query's.
func takeWorkload(sql []byte) (workload string) {
	l := &lexer{sql: sql}
	t := l.next()
	if t.is("CREATE") || t.is("ALTER") || t.is("ATTACH") {
		return ""
	}
	for insert := t.is("INSERT"); len(t.text) > 0; t = l.next() {
		if insert && t.depth == 0 && (t.is("FORMAT") || t.is("VALUES")) {
			break // What follows is rows.
		}
		if t.depth == 0 && t.is("SETTINGS") {
			workload = cmp.Or(takeFromClause(*l, t), workload)
		}
	}
	return workload
}

// takeFromClause reads settings for as long as each is a name, "=" and a literal.
func takeFromClause(l lexer, lead token) (workload string) {
	blank := func(from, to int) { copy(l.sql[from:to], bytes.Repeat([]byte(" "), to-from)) }
	for {
		name, equals, value := l.next(), l.next(), l.next()
		if !equals.is("=") {
			return workload
		}
		end, isWorkload := l.at, name.name() == "workload" && value.quoted()
		comma := afterValue(&l, value)
		if isWorkload {
			workload = value.name()
		}
		switch more := comma.is(","); {
		case isWorkload && more:
			blank(name.at, l.at)
		case isWorkload:
			blank(lead.at, end)
			return workload
		case more:
			lead = comma
		default:
			return workload
		}
	}
}

// afterValue returns the token that follows a literal, of which first has been read.
func afterValue(l *lexer, first token) token {
	switch {
	case first.is("-"):
		l.next()
	case first.is("{"):
		for t := first; len(t.text) > 0 && !t.is("}"); {
			t = l.next()
		}
	}
	next := l.next()
	if next.is(".") { // The rest of a decimal.
		l.next()
		next = l.next()
	}
	return next
}
