//! Rewrites a script so that each key which it builds is checked before it is used.

use std::fmt::Write;

use slotway_protocol::command;

use super::calls::{Check, key_places};

/// Is in the error of a guarded script that has tried to leave its slot.
pub const STRAYED: &str = "__slotway__:strayed";
/// Is in that error if the script had written nothing.
pub const STRAYED_IN_TIME: &str = "__slotway__:strayed-in-time";
/// Starts the names that the guard declares. In the code below, `@` stands for it.
pub(super) const NAMES: &str = "__slotway_";

/// `@far` works out the slot of a key that lacks the prefix, by the rules and then by CRC16.
const KEY_CHECK: &str = "
local @prefix = table.remove(ARGV) local @slot = table.remove(ARGV)
local @length, @sub, @type, @strayed, @written = #@prefix, string.sub, type, false, false
local function @stray() @strayed = @written and 'STRAYED' or 'STRAYED-in-time' error(@strayed) end
local function @write(...) if @strayed then @stray() end @written = true return ... end
local function @far(key)
  key = tostring(key)
  if @sub(key, 1, 12) == '__slotway__:' then @stray() end
  if @length == 0 then return end
  local rules, slot = {RULES}, nil
  for at = 1, #rules, 2 do
    if not slot and @sub(key, 1, #rules[at]) == rules[at] then slot = rules[at + 1] end
  end
  if not slot then
    local tag = string.match(key, '^[^{]*{([^}]+)}') or key
    slot = 0
    for at = 1, #tag do
      slot = bit.bxor(slot, string.byte(tag, at) * 256)
      for _ = 1, 8 do slot = slot >= 32768 and bit.bxor(slot * 2, 69665) or slot * 2 end
    end
  end
  if slot % 16384 ~= tonumber(@slot) then @stray() end
end
local function @key(key)
  local kind = @type(key)
  if kind == 'number' or kind == 'string' and (@length == 0 or @sub(key, 1, @length) ~= @prefix) then @far(key) end
  return key
end";

const ARGUMENTS_CHECK: &str = "
local function @arguments(places, ...)
  local words, count = {...}, select('#', ...) - 1
  for first, last, step in string.gmatch(places, '(%d+),([^,]+),(%d+);') do
    first = tonumber(first)
    if last == 'n' then first, last = first + 1, first + (tonumber(words[first + 1]) or 0) * step
    elseif tonumber(last) <= 0 then last = count + last end
    for at = first, math.min(tonumber(last), count), tonumber(step) do @key(words[at + 1]) end
  end
  return ...
end";

const COMMAND_CHECK: &str = "
local function @command(...)
  local name, subcommand = ...
  if @type(name) ~= 'string' then return ... end
  local known = 'COMMANDS'
  local _, at = string.find(known, ' ' .. string.lower(name) .. '=', 1, true)
  if not at then _, at = string.find(known, string.lower(' ' .. name .. '|' .. tostring(subcommand) .. '='), 1, true) end
  if not at then @stray() end
  return @arguments(string.match(known, '^%S*', at + 1), ...)
end";

/// The script's own code is a function, so that it fails even if it has caught the guard's error.
const BEFORE_CODE: &str = " local function @code(...) ";
const AFTER_CODE: &str = "
end local @reply = @code() if @strayed then return redis.error_reply(@strayed) end return @reply";

pub fn wrap(source: &[u8], start: usize, checks: &[Check], rules: &[(&[u8], u16)]) -> Vec<u8> {
    let named = |code: &str| code.replace('@', NAMES).replace("STRAYED", STRAYED);
    let mut listed = String::new();
    for (prefix, slot) in rules {
        let _ = write!(
            listed,
            "'{}',{slot},",
            String::from_iter(prefix.iter().map(|byte| format!("\\{byte:03}")))
        );
    }
    let mut preamble = named(KEY_CHECK).replace("RULES", &listed);
    if checks.iter().any(|check| matches!(check, Check::Arguments(..) | Check::Command(_))) {
        preamble += &named(ARGUMENTS_CHECK);
    }
    if checks.iter().any(|check| matches!(check, Check::Command(_))) {
        preamble += &named(COMMAND_CHECK).replace("COMMANDS", &known_commands());
    }
    // At one position, what ends comes before what begins, and the longer stretch begins first. A write counts once
    // its keys have passed.
    let mut insertions = Vec::new();
    for check in checks {
        let (place, opening) = match check {
            Check::Key(place) => (place, "@key(".to_owned()),
            Check::Arguments(place, places) => (place, format!("@arguments('{places}', ")),
            Check::Command(place) => (place, "@command(".to_owned()),
            Check::Write(place) => (place, "@write(".to_owned()),
        };
        insertions.push((
            (place.start, 1, usize::MAX - place.end, !matches!(check, Check::Write(_))),
            named(&opening),
        ));
        insertions.push(((place.end, 0, 0, false), ")".to_owned()));
    }
    insertions.sort();
    let mut guarded =
        [&source[..start], preamble.replace('\n', " ").as_bytes(), named(BEFORE_CODE).as_bytes()].concat();
    let mut copied = start;
    for ((at, ..), text) in insertions {
        guarded.extend_from_slice(&source[std::mem::replace(&mut copied, at)..at]);
        guarded.extend_from_slice(text.as_bytes());
    }
    [&guarded, &source[copied..], named(AFTER_CODE).as_bytes()].concat()
}

/// ` name=places` for each command whose keys the guard can find.
fn known_commands() -> String {
    let plain = command::all().filter(|it| it.subcommands.is_empty());
    plain.filter_map(|it| Some(format!(" {}={}", it.name, key_places(it)?))).collect()
}
