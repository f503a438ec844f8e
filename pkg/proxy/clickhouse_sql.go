package proxy

import "slices"

// neverQueued reports whether a statement is a health check, ingestion, or a way to
// find and stop queries. whole is false if only its start is given.
func neverQueued(sql []byte, whole bool) bool {
	l := &lexer{sql: sql}
	switch first := l.next(); {
	case first.is("KILL"):
		return true
	case first.is("SHOW"):
		return l.next().is("PROCESSLIST")
	case first.is("SELECT"):
		return whole && l.next().is("1") && onlyFormatFollows(l)
	case first.is("INSERT"):
		return bringsItsData(l)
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
	for last, t := (token{}), l.next(); len(t.text) > 0; last, t = t, l.next() {
		switch isName := last.is("INTO") || last.is("TABLE") || last.is("."); {
		case isName:
		case t.is("SELECT"), t.is("WITH"):
			return false
		case t.depth == 0 && (t.is("VALUES") || t.is("FORMAT")):
			return true
		}
	}
	return false
}

// takeWorkload returns the workload that the statement's own SETTINGS clause names,
// and overwrites that part with spaces.
func takeWorkload(sql []byte) (workload string) {
	l, inSettings := &lexer{sql: sql}, false
	var last [4]token // The newest is last.
	for t := l.next(); len(t.text) > 0; t = l.next() {
		last = [4]token{last[1], last[2], last[3], t}
		inSettings = inSettings || t.depth == 0 && t.is("SETTINGS")
		lead := last[0]
		if !inSettings || t.depth > 0 || !lead.is("SETTINGS") && !lead.is(",") || last[1].name() != "workload" || !last[2].is("=") || !t.quoted() {
			continue
		}
		workload = t.name()
		from, to, ahead := lead.at, l.at, *l
		if comma := ahead.next(); comma.is(",") { // What leads it is needed for the next.
			from, to, *l, last = last[1].at, ahead.at, ahead, [4]token{3: lead}
		}
		copy(sql[from:to], slices.Repeat([]byte(" "), to-from))
	}
	return workload
}
