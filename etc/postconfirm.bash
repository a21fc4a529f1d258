# shellcheck shell=bash
# Bash completion for postconfirm. It reads --help, so it knows every command and option.

_postconfirm() {
    local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} command='' choices typed
    case $previous in
    -c | --config-file | --embedded | --key-file | --message | --output) return ;;
    esac
    local commands
    commands=$("$1" --help 2>/dev/null | sed -n '/^Commands:/,/^$/s/^  \(\([a-z-]\+ \)\+\) .*/\1/p')
    for typed in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        [[ $'\n'$commands != *$'\n'"$command$typed "* ]] || command+="$typed "
    done
    if [[ $word = -* ]]; then
        # shellcheck disable=SC2086 # a command may be several words
        choices=$("$1" $command --help 2>/dev/null | sed -n 's/^  \(-., \|    \)\(--[a-z-]*\).*/\2/p')
    else
        choices=$(sed -n "s/^$command\([a-z-]\+\) .*/\1/p" <<<"$commands" | sort -u)
    fi
    mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}

complete -o default -F _postconfirm postconfirm
