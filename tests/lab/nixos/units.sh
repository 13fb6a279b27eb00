# What switch-to-configuration does to the units of a systemd test host, as NixOS's Perl program does it.
# The caller sets $system. Lists of units are words in a variable.
# shellcheck shell=sh disable=SC2086,SC2154

units=etc/systemd/system
# The work that an interrupted switch leaves to the next one.
pending=/run/nixos/start-list
# Units are compared with those in /etc, which an interrupted switch leaves ahead of the running system.
installed=$(readlink /etc/static || echo /nonexistent)

sorted() { printf '%s\n' "$@" | LC_ALL=C sort -u; }
announce() {
  heading=$1
  shift
  [ $# = 0 ] || echo "$heading: $(sorted "$@" | paste -sd , | sed 's/,/, /g')" >&2
}
in_state() { systemctl list-units --all --plain --no-legend --full --state="$1" | cut -d ' ' -f 1; }

text_of() { cat "$1/$units/$2" "$1/$units/$2.d"/*.conf 2>/dev/null; }
sets() { text_of "$1" "$2" | grep -qxE "$3"; }
# Whether a unit differs between the two systems in anything but the given settings.
differs() {
  ignored="^(($2)=|\[Install\]|$)"
  [ "$(text_of "$installed" "$1" | grep -vE "$ignored")" != "$(text_of "$system" "$1" | grep -vE "$ignored")" ]
}

plan_changed() {
  if sets "$system" "$1" 'X-ReloadIfChanged=(true|yes|1)'; then
    reload="$reload $1"
  elif sets "$system" "$1" 'X-RestartIfChanged=(false|no|0)|(RefuseManualStop|X-OnlyManualStart)=(true|yes|1)'; then
    skip="$skip $1"
  elif [ "${1##*.}" != service ] || sets "$system" "$1" 'X-StopIfChanged=(false|no|0)'; then
    restart="$restart $1"
  else
    stop="$stop $1" start="$start $1"
  fi
}

# Only units that are up count. One that is down comes back if a target wants it, whether it changed or not.
plan_units() {
  stop='' skip='' reload='' restart='' start='' targets='multi-user.target timers.target'
  # shellcheck disable=SC1090
  [ ! -e $pending ] || . $pending
  cosmetic='Description|Documentation|OnFailure|OnSuccess|WantedBy|RequiredBy'
  before=$(in_state active,activating,reloading,deactivating,failed)
  for unit in $(in_state active,activating); do
    case $unit in
      *.target) [ ! -d "$system/$units/$unit.wants" ] || targets="$targets $unit" ;;
    esac
    [ -e "$installed/$units/$unit" ] || continue
    if [ ! -e "$system/$units/$unit" ]; then
      sets "$installed" "$unit" 'X-StopOnRemoval=(false|no|0)' || stop="$stop $unit"
      continue
    fi
    case $unit in
      *.target | *.path | *.slice | *.socket) continue ;;
    esac
    by_reload=X-Reload-Triggers
    [ "${unit##*.}" != mount ] || by_reload="$by_reload|Options"
    if differs "$unit" "$cosmetic|$by_reload"; then
      plan_changed "$unit"
    elif differs "$unit" "$cosmetic"; then
      reload="$reload $unit"
    fi
  done
}

show_stops() {
  announce "would stop the following units" $stop
  announce "would NOT stop the following changed units" $skip
}

show_starts() {
  announce "would reload the following units" $reload
  announce "would restart the following units" $restart
  announce "would start the following units" $start
}

stop_units() {
  echo "reload='$reload' restart='$restart' start='$start'" > $pending
  announce "stopping the following units" $stop
  [ -z "$stop" ] || systemctl stop -- $stop
  announce "NOT restarting the following changed units" $skip
}

# For a scripted failure that stands for a switch which never began.
resume_units() {
  install_units "$installed"
  [ -z "$stop" ] || systemctl start -- $stop
  rm -f $pending
}

install_units() {
  [ ! -d "/etc/static/$units" ] || (cd "/etc/static/$units" && find . ! -type d -exec rm -f "/$units/{}" \;)
  [ ! -d "$1/$units" ] || cp -RP --remove-destination --no-preserve=mode "$1/$units/." "/$units/"
  ln -sfn "$1" /etc/static
}

# Runs one systemctl verb on a list. A job that fails need not leave any unit in the failed state.
apply() {
  verb=$1
  shift
  announce "${verb}ing the following units" "$@"
  [ "$verb" != start ] || set -- "$@" $targets
  [ $# = 0 ] || systemctl "$verb" -- $(sorted "$@") || jobs_failed=1
}

failed_units() {
  in_state failed
  for unit in $(in_state auto-restart); do
    [ "$(systemctl show --value -p ExecMainStatus -- "$unit")" = 0 ] || echo "$unit"
  done
}

# Fails if a job did, or if any unit at all is failing afterwards.
start_units() {
  jobs_failed=''
  systemctl reset-failed
  systemctl daemon-reload

  # A unit may have gone down with one that it requires, and then there is nothing to reload.
  still_up=''
  for unit in $reload; do
    if systemctl is-active --quiet -- "$unit"; then still_up="$still_up $unit"; else start="$start $unit"; fi
  done
  apply reload $still_up
  apply restart $restart
  apply start $start
  rm -f $pending

  failed=$(failed_units)
  new=$(in_state active,activating | grep -vxF -e "$(sorted $before $failed)" | grep -v '\.scope$')
  announce "the following new units were started" $new
  if [ -n "$failed" ]; then
    announce "warning: the following units failed" $failed
    echo >&2
    systemctl status --no-pager --full -- $(sorted $failed) >&2
  fi
  [ -z "$jobs_failed$failed" ]
}
