//! What an expression can be, as far as it matters for the keys that a script uses.

use std::ops::Range;

use hashbrown::HashMap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    /// Nil, or nothing so far.
    Nothing,
    /// The string or number at this token.
    Literal(usize),
    /// The table of declared keys, and one of its elements.
    Keys,
    Key,
    /// A string that starts with one.
    Extended,
    /// What `ipairs` makes of the declared keys.
    KeyIterator,
    Redis,
    /// `redis.call` or `redis.pcall`.
    Call,
    RegisterFunction,
    /// One of Lua's own functions or tables that the analysis knows.
    Builtin(&'static str),
    /// The function whose parameters begin at this token.
    Function(usize),
    Other,
}

#[derive(Clone)]
pub struct Expression {
    pub value: Value,
    /// Whether it gives any number of such values, when it is the last of a list.
    pub is_several: bool,
    /// In the source.
    pub place: Range<usize>,
}

/// What the readings of a script have found so far. It only ever widens.
#[derive(Default)]
pub struct Facts {
    /// By the token that declares each.
    variables: HashMap<usize, Value>,
    /// The variables that each function has as parameters.
    pub parameters: HashMap<usize, Vec<usize>>,
    /// Whether the table of declared keys may be changed.
    pub keys_may_change: bool,
    /// Whether there may be calls that the analysis does not see.
    pub has_hidden_calls: bool,
    pub has_changed: bool,
}

impl Facts {
    pub fn variable(&self, variable: usize) -> Value {
        self.variables.get(&variable).copied().unwrap_or(Value::Nothing)
    }

    pub fn assign(&mut self, variable: usize, value: Value) {
        let joined = self.join(self.variable(variable), value);
        self.has_changed |= self.variables.insert(variable, joined).unwrap_or(Value::Nothing) != joined;
    }

    /// A value that may be either.
    pub fn join(&mut self, one: Value, other: Value) -> Value {
        match (one, other) {
            (Value::Nothing, value) | (value, Value::Nothing) => value,
            _ if one == other => one,
            (Value::Key | Value::Extended, Value::Key | Value::Extended) => Value::Extended,
            _ => {
                self.lose_sight_of(one);
                self.lose_sight_of(other);
                Value::Other
            }
        }
    }

    /// Notes that `value` goes where it cannot be followed, so anything may be done with it.
    pub fn lose_sight_of(&mut self, value: Value) {
        let mut lost = vec![value];
        while let Some(value) = lost.pop() {
            match value {
                Value::Keys | Value::KeyIterator => {
                    self.has_changed |= !std::mem::replace(&mut self.keys_may_change, true)
                }
                Value::Redis | Value::Call | Value::RegisterFunction | Value::Builtin("table") => {
                    self.has_hidden_calls = true
                }
                Value::Function(function) => {
                    for &parameter in self.parameters.get(&function).into_iter().flatten() {
                        let before = self.variables.insert(parameter, Value::Other).unwrap_or(Value::Nothing);
                        self.has_changed |= before != Value::Other;
                        lost.push(before);
                    }
                }
                _ => {}
            }
        }
    }

    /// Gives each of `variables` its value from a list of expressions. The values that are left over are lost.
    pub fn assign_all(&mut self, variables: &[usize], values: &[Expression]) {
        for (position, &variable) in variables.iter().enumerate() {
            self.assign(variable, nth(values, position));
        }
        values.iter().skip(variables.len()).for_each(|extra| self.lose_sight_of(extra.value));
    }
}

/// The value at a position of a list of expressions.
pub fn nth(values: &[Expression], position: usize) -> Value {
    values
        .get(position)
        .or(values.last().filter(|last| last.is_several))
        .map_or(Value::Nothing, |it| it.value)
}
