# shellcheck shell=bash
# Completion in bash for the programs of atlasfs. It asks the program's --help, so it knows whatever that does.

# What may follow a command, as in "site list | set NAME": the words that start the forms of its usage.
_atlasfs_actions() {
    sed -n "2s/^.* \[OPTION[^]]*\] $1 /| /p" | grep -oE '\| \[?[a-z]+' | tr -d '|[ '
}

# The values of an option, if it takes one of a few, as in "--role site|client|admin".
_atlasfs_choices() {
    grep -oE -- "$1[ =][a-z]+(\|[a-z]+)+" | sed 's/^[^ =]*[ =]//; s/|/ /g'
}

# Whether an option takes a value. atlasctl's own help has its options in the usage alone.
_atlasfs_takes_value() {
    [[ $2 == -* ]] && grep -qE -- "^  (-[a-zA-Z], )?$2(, --[a-z-]+)?=|\[$2 [A-Z]" <<<"$1"
}

_atlasfs() {
    local program=${1/#\~\//$HOME/} current=$2 previous=$3
    local help commands command='' words='' arguments=0 i
    COMPREPLY=()
    help=$("$program" --help 2>/dev/null) || return
    commands=$(sed -n '/^Commands:/,/^$/s/^  \([^ ]*\).*/\1/p' <<<"$help")

    # The shell makes a word of each = and :, and what follows is then part of a value.
    for ((i = 1; i < COMP_CWORD; i++)); do
        local word=${COMP_WORDS[i]} before=${COMP_WORDS[i - 1]}
        if [[ $word == [-=:]* || $before == [=:] || $before == --federation ]] ||
            _atlasfs_takes_value "$help" "$before"; then
            continue
        elif [[ -z $command ]] && grep -qxF -- "$word" <<<"$commands"; then
            command=$word
            help=$("$program" "$command" --help 2>/dev/null)
        elif [[ $word != help ]]; then
            arguments=$((arguments + 1))
        fi
    done
    [[ $previous != = ]] || previous=${COMP_WORDS[COMP_CWORD - 2]}

    if [[ $previous == -o || $previous == --options ]] && [[ $help == *'Mount options'* ]]; then
        words=$(sed -n '/^Mount options/,/^$/s/^  \([a-z_]*[=.]\?\).*/\1/p' <<<"$help")
        mapfile -t COMPREPLY < <(compgen -P "${current%"${current##*,}"}" -W "$words" -- "${current##*,}")
    else
        if [[ $previous == --federation ]] || _atlasfs_takes_value "$help" "$previous"; then
            words=$(_atlasfs_choices "$previous" <<<"$help")
        elif [[ $current == -* ]]; then
            words=$(grep -oE -- '^  (-[a-zA-Z], )?--[a-z0-9-]+' <<<"$help" | sed 's/.* //')
            [[ -n $words ]] || words='--federation --json --help --version'
        elif [[ -z $command ]]; then
            words=$commands
        elif ((arguments == 0)); then
            words=$(_atlasfs_actions "$command" <<<"$help")
        fi
        mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
    fi
    if [[ ${#COMPREPLY[@]} == 1 && ${COMPREPLY[0]} == *[=.] ]]; then compopt -o nospace 2>/dev/null; fi
    return 0
}

# Where nothing is offered, the shell offers files.
complete -o default -F _atlasfs "${BASH_SOURCE[0]##*/}"
