# Turns what a program's --help prints into a manual page. manual.sh sets name, related, date, version and docs.
#
# The help is paragraphs: the usage, then a summary whose first sentence names the page. A line such as
# "Commands:" starts a section. In a section, an indented line with a gap in it is a term and its meaning. Any
# other indented line is shown as it is.

function escaped(text,    result, i, c) {
    for (i = 1; i <= length(text); i++) {
        c = substr(text, i, 1)
        result = result (c in ESCAPES ? ESCAPES[c] : c)
    }
    return (result ~ /^\./ ? "\\&" : "") result
}

function add(line) {
    text[section] = text[section] line "\n"
}

# Ends the paragraph or example that is open, unless it is of this kind.
function enter(kind) {
    if (kind == open)
        return
    if (open == "example")
        add(".EE\n.RE")
    if (kind == "example" || kind == "prose")
        add(".PP")
    if (kind == "example")
        add(".RS 2\n.EX")
    open = kind
}

function start_section(title) {
    enter("")
    section = title
    if (!(title in text)) {
        text[title] = ""
        sections[++section_count] = title
    }
}

function add_term(term, meaning) {
    enter("term")
    add(".TP")
    add(section == "COMMANDS" ? ".BR " escaped(name "-" term) " (1)" : "\\fB" escaped(term) "\\fR")
    add(escaped(meaning))
}

# "a | b" are two ways to call a command, and "[a | b]" is one.
function print_synopsis(    command, forms, count, i) {
    command = name
    if (index(usage, name " ") != 1)
        sub(/-/, " ", command)
    sub(/ \[OPTION[^]]*\]/, "", usage)
    usage = substr(usage, length(command) + 2)
    count = usage ~ /^[^[]/ ? split(usage, forms, / \| /) : 1
    if (count == 1)
        forms[1] = usage
    for (i = 1; i <= count; i++)
        print ".SY \"" escaped(command) "\"\n" escaped(("OPTIONS" in text ? "[OPTION...] " : "") forms[i]) "\n.YS"
}

function print_related(    names, count, i, list) {
    count = split(related, names, " ")
    for (i = 1; i <= count; i++)
        if (names[i] != name)
            list = list (list ? ",\n" : "") ".BR " escaped(names[i]) " (1)"
    print list "\n.PP\nThe manual starts at\n.IR " escaped(docs "/README.md") " ."
}

BEGIN {
    ESCAPES["\\"] = "\\e"
    ESCAPES["-"] = "\\-"
    ESCAPES["'"] = "\\(aq"
    start_section("DESCRIPTION")
}

!usage {
    sub(/^Usage:/, "")
    sub(/^ +/, "")
    usage = $0
    next
}

!NF {
    enter("")
    next
}

!open && /^[A-Z][a-z]*( [A-Za-z]+)?(,[a-z ]*)?:$/ {
    title = $0
    sub(/[,:].*/, "", title)
    sub(/^(Help|Application) /, "", title)
    start_section(toupper(title))
    next
}

/^  / {
    line = substr($0, 3)
    if (section == "COMMANDS")
        add_term($1, substr(line, match(line, / +/) + RLENGTH))
    else if (section ~ /OPTIONS$/ && match(line, /[^ ]  +/))
        add_term(substr(line, 1, RSTART), substr(line, RSTART + RLENGTH))
    else {
        enter("example")
        add(escaped(line))
    }
    next
}

{
    if (section != "DESCRIPTION" && !open)
        start_section("DESCRIPTION")
    if (!brief) {
        brief = $0
        sub(/\.( .*)?$/, "", brief)
        brief = tolower(substr(brief, 1, 1)) substr(brief, 2)
    }
    enter("prose")
    add(escaped($0))
}

END {
    enter("")
    print ".TH " escaped(toupper(name)) " 1 " date " \"" version "\" \"atlasfs manual\"\n.nr HY 0\n.nh\n.ad l"
    print ".SH NAME\n" escaped(name) " \\- " escaped(brief) "\n.SH SYNOPSIS"
    print_synopsis()
    for (i = 1; i <= section_count; i++)
        printf ".SH %s\n%s", sections[i], substr(text[sections[i]], text[sections[i]] ~ /^\.PP/ ? 5 : 1)
    print ".SH SEE ALSO"
    print_related()
}
