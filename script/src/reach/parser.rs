//! Reads a script by Lua 5.1's grammar, and follows its values.

use std::ops::Range;

use super::Reach;
use super::calls::{self, Check};
use super::lexer::{self, Token};
use super::values::{Expression, Facts, Value, nth};

/// As in Lua.
const MAX_DEPTH: usize = 200;
const MAX_VARIABLES_IN_SCOPE: usize = 1000;
/// A value that is passed back up through so many functions is not followed to its end.
const MAX_READINGS: usize = 24;

/// Names by which a script could call without it showing.
const HIDING: [&str; 6] = ["_G", "load", "loadstring", "getfenv", "setfenv", "debug"];
const BUILTINS: [&str; 5] = ["unpack", "ipairs", "pairs", "pcall", "table"];
const ARITHMETIC: [&str; 7] = ["+", "-", "*", "/", "%", "^", ".."];
const COMPARISONS: [&str; 6] = ["==", "~=", "<", "<=", ">", ">="];

struct Parser<'a> {
    tokens: &'a [(Token<'a>, Range<usize>)],
    at: usize,
    depth: usize,
    /// Whether the latest suffixed expression was a call.
    ends_in_call: bool,
    /// Each name with the token that declares it, innermost last.
    scope: Vec<(&'a [u8], usize)>,
    facts: &'a mut Facts,
    reach: Reach,
    checks: Vec<Check>,
    /// With one, `..` can give anything.
    has_metatables: bool,
}

/// What an expression stands for when it is assigned to.
enum Target {
    Variable(usize),
    Global,
    /// A field of this.
    Field(Value),
    None,
}

/// `None` if it is not Lua, or too tangled.
pub fn follow(source: &[u8]) -> Option<(Reach, Vec<Check>)> {
    let (tokens, mut facts) = (lexer::tokens(source)?, Facts::default());
    for _ in 0..MAX_READINGS {
        let (scope, checks) = Default::default();
        let mut parser = Parser {
            tokens: &tokens,
            at: 0,
            depth: 0,
            ends_in_call: false,
            scope,
            facts: &mut facts,
            reach: Reach::Declared,
            checks,
            has_metatables: memchr::memmem::find(source, b"metatable").is_some(),
        };
        parser.block().filter(|()| *parser.peek() == Token::End)?;
        let Parser { reach, checks, .. } = parser;
        if facts.has_hidden_calls {
            return None;
        }
        if !std::mem::take(&mut facts.has_changed) {
            return Some((reach, checks));
        }
    }
    None
}

impl<'a> Parser<'a> {
    fn peek(&self) -> &'a Token<'a> {
        &self.tokens[self.at].0
    }

    fn is_at(&self, word: &str) -> bool {
        matches!(self.peek(), Token::Fixed(fixed) if *fixed == word)
    }

    fn accept(&mut self, word: &str) -> bool {
        let is_there = self.is_at(word);
        self.at += usize::from(is_there);
        is_there
    }

    fn expect(&mut self, word: &str) -> Option<()> {
        self.accept(word).then_some(())
    }

    /// A name with its token.
    fn name(&mut self) -> Option<(&'a [u8], usize)> {
        let Token::Name(name) = *self.peek() else { return None };
        self.facts.has_hidden_calls |= name.starts_with(super::guard::NAMES.as_bytes());
        self.at += 1;
        Some((name, self.at - 1))
    }

    fn names(&mut self) -> Option<Vec<(&'a [u8], usize)>> {
        let mut names = vec![self.name()?];
        while self.accept(",") {
            names.push(self.name()?);
        }
        Some(names)
    }

    /// Runs `read` one level deeper, with the variables that it declares forgotten afterwards.
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let variables = self.scope.len();
        self.depth = Some(self.depth + 1).filter(|&depth| depth <= MAX_DEPTH)?;
        let result = read(self)?;
        self.depth -= 1;
        self.scope.truncate(variables);
        Some(result)
    }

    fn block(&mut self) -> Option<()> {
        self.nested(Self::statements)
    }

    fn is_at_block_end(&self) -> bool {
        *self.peek() == Token::End || ["end", "else", "elseif", "until"].iter().any(|word| self.is_at(word))
    }

    fn statements(&mut self) -> Option<()> {
        while !self.is_at_block_end() {
            self.statement().filter(|()| self.scope.len() <= MAX_VARIABLES_IN_SCOPE)?;
        }
        Some(())
    }

    fn statement(&mut self) -> Option<()> {
        let Token::Fixed(
            word @ ("if" | "while" | "do" | "for" | "repeat" | "function" | "local" | "return" | "break"
            | ";"),
        ) = *self.peek()
        else {
            return self.assignment_or_call();
        };
        self.at += 1;
        match word {
            "if" => {
                while self
                    .expression()
                    .and_then(|_| self.expect("then"))
                    .and_then(|()| self.block())
                    .map(|()| self.accept("elseif"))?
                {}
                if self.accept("else") {
                    self.block()?;
                }
                self.expect("end")
            }
            "while" => self.expression().and_then(|_| self.expect("do")).and_then(|()| self.block_and_end()),
            "do" => self.block_and_end(),
            "for" => self.nested(Self::for_loop),
            "repeat" => self.nested(|it| {
                it.statements().and_then(|()| it.expect("until")).and_then(|()| it.expression()).map(drop)
            }),
            "function" => self.named_function(),
            "local" if self.accept("function") => {
                let name = self.name()?;
                self.scope.push(name);
                self.function(false).map(|function| self.facts.assign(name.1, function))
            }
            "local" => {
                let (names, values) =
                    (self.names()?, if self.accept("=") { self.expressions()? } else { Vec::new() });
                self.facts.assign_all(&Vec::from_iter(names.iter().map(|it| it.1)), &values);
                self.scope.extend(names);
                Some(())
            }
            "return" if !self.is_at_block_end() && !self.is_at(";") => {
                self.expressions().map(|values| self.lose_all(&values))
            }
            _ => Some(()),
        }
    }

    fn block_and_end(&mut self) -> Option<()> {
        self.block()?;
        self.expect("end")
    }

    fn for_loop(&mut self) -> Option<()> {
        let names = self.names()?;
        (self.accept("=") || self.accept("in")).then_some(())?;
        let values = self.expressions()?;
        let is_over_keys = matches!(values[..], [Expression { value: Value::KeyIterator, .. }]);
        if !is_over_keys {
            self.lose_all(&values);
        }
        for (position, name) in names.into_iter().enumerate() {
            self.facts.assign(name.1, if is_over_keys && position == 1 { self.key() } else { Value::Other });
            self.scope.push(name);
        }
        self.expect("do")?;
        self.block_and_end()
    }

    /// `function a.b:c() … end`.
    fn named_function(&mut self) -> Option<()> {
        let (name, _) = self.name()?;
        let ((mut value, mut target), mut is_method) = (self.look_up(name), false);
        while !is_method && (self.is_at(".") || self.is_at(":")) {
            is_method = self.is_at(":");
            self.at += 1;
            self.name()?;
            self.facts.lose_sight_of(value);
            (value, target) = (Value::Other, Target::Field(value));
        }
        let function = self.function(is_method)?;
        self.assign(target, function)
    }

    fn assignment_or_call(&mut self) -> Option<()> {
        let mut targets = vec![self.suffixed()?.1];
        while self.accept(",") {
            targets.push(self.suffixed()?.1);
        }
        if !self.accept("=") {
            return matches!(targets[..], [Target::None]).then_some(());
        }
        let values = self.expressions()?;
        targets
            .into_iter()
            .enumerate()
            .try_for_each(|(position, target)| self.assign(target, nth(&values, position)))
    }

    fn assign(&mut self, target: Target, value: Value) -> Option<()> {
        match target {
            Target::Variable(variable) => self.facts.assign(variable, value),
            Target::Field(table) => [table, value].into_iter().for_each(|it| self.facts.lose_sight_of(it)),
            // Redis 6.2 lets a script replace a global.
            Target::Global | Target::None => return None,
        }
        Some(())
    }

    /// The parameters and the body.
    fn function(&mut self, is_method: bool) -> Option<Value> {
        self.nested(|it| {
            let function = it.at;
            it.expect("(")?;
            let mut parameters = Vec::from_iter(is_method.then_some((&b"self"[..], function)));
            while !it.accept(")") {
                if !it.accept("...") && !it.accept(",") {
                    parameters.push(it.name()?);
                }
            }
            let known = it.facts.parameters.insert(function, parameters.iter().map(|it| it.1).collect());
            // A call that comes before this could not give them their values.
            it.facts.has_changed |= known.is_none();
            it.scope.extend(parameters);
            it.block_and_end().map(|()| Value::Function(function))
        })
    }

    fn expressions(&mut self) -> Option<Vec<Expression>> {
        let mut values = vec![self.expression()?];
        while self.accept(",") {
            values.push(self.expression()?);
        }
        Some(values)
    }

    /// Every other operator binds more tightly than `and`, and that more tightly than `or`.
    fn expression(&mut self) -> Option<Expression> {
        self.nested(|it| {
            let (start, mut value, mut is_single) = (it.at, Value::Nothing, true);
            loop {
                // `a and b` is `b`, or else nil or false.
                let mut last = it.operation()?;
                while it.accept("and") {
                    (last, is_single) = (it.operation()?, false);
                }
                value = it.facts.join(value, last.0);
                if !it.accept("or") {
                    let place = it.tokens[start].1.start..it.tokens[it.at - 1].1.end;
                    return Some(Expression { value, is_several: is_single && last.1, place });
                }
                is_single = false;
            }
        })
    }

    /// Its value, and whether it may be several.
    fn operation(&mut self) -> Option<(Value, bool)> {
        let (mut is_computed, mut is_extended) = (false, false);
        loop {
            let mut only_looks = false;
            while self.is_at("-") || self.is_at("not") || self.is_at("#") {
                (is_computed, only_looks, self.at) = (true, !self.is_at("-"), self.at + 1);
            }
            let operand = self.operand()?;
            // Only comparisons bind less tightly than `..`.
            is_extended |=
                !is_computed && matches!(operand.0, Value::Key | Value::Extended) && self.is_at("..");
            is_extended &= !self.has_metatables && !COMPARISONS.iter().any(|operator| self.is_at(operator));
            let goes_on = ARITHMETIC.iter().chain(&COMPARISONS).any(|operator| self.accept(operator));
            if !goes_on && !is_computed {
                return Some(operand);
            }
            // The other operand's metatable may be given it.
            if !only_looks {
                self.facts.lose_sight_of(operand.0);
            }
            if !goes_on {
                return Some((if is_extended { Value::Extended } else { Value::Other }, false));
            }
            is_computed = true;
        }
    }

    fn operand(&mut self) -> Option<(Value, bool)> {
        let value = match self.peek() {
            Token::Text(_) => Value::Literal(self.at),
            Token::Fixed("nil") => Value::Nothing,
            Token::Fixed("true" | "false" | "...") => Value::Other,
            Token::Fixed("{") => return self.table(false).map(|()| (Value::Other, false)),
            Token::Fixed("function") => {
                self.at += 1;
                return Some((self.function(false)?, false));
            }
            _ => return self.suffixed().map(|(value, _)| (value, self.ends_in_call)),
        };
        let is_several = self.is_at("...");
        self.at += 1;
        Some((value, is_several))
    }

    /// A table's constructor. If it `describes_function` for `register_function`, that is what it may hold.
    fn table(&mut self, describes_function: bool) -> Option<()> {
        self.expect("{")?;
        while !self.accept("}") {
            if self.accept("[") {
                self.expression().map(|key| self.facts.lose_sight_of(key.value))?;
                self.expect("]").and_then(|()| self.expect("="))?;
            } else if matches!(self.peek(), Token::Name(_)) && self.tokens[self.at + 1].0 == Token::Fixed("=")
            {
                self.at += 2;
            }
            let value = self.expression()?.value;
            if describes_function {
                self.register(value)
            } else {
                self.facts.lose_sight_of(value)
            }
            (self.accept(",") || self.accept(";") || self.is_at("}")).then_some(())?;
        }
        Some(())
    }

    /// A name or an expression in parentheses, with any fields and calls after it.
    fn suffixed(&mut self) -> Option<(Value, Target)> {
        let (mut value, mut target) = if self.accept("(") {
            let value = self.expression()?.value;
            self.expect(")").map(|()| (value, Target::None))?
        } else {
            self.name().map(|(name, _)| self.look_up(name))?
        };
        let mut is_call = false;
        loop {
            (value, target, is_call) = if self.accept(".") {
                let (name, _) = self.name()?;
                (self.field(value, Some(name)), Target::Field(value), false)
            } else if self.accept("[") {
                self.expression().map(|index| self.facts.lose_sight_of(index.value))?;
                self.expect("]")?;
                (self.field(value, None), Target::Field(value), false)
            } else if self.accept(":") {
                self.name().map(|_| self.facts.lose_sight_of(value))?;
                (self.arguments_and_call(Value::Other)?, Target::None, true)
            } else if self.is_at("(") || self.is_at("{") || self.is_at_string() {
                (self.arguments_and_call(value)?, Target::None, true)
            } else {
                self.ends_in_call = is_call;
                return Some((value, target));
            };
        }
    }

    /// No statement or operator begins with a number, so any text after an expression is an argument.
    fn is_at_string(&self) -> bool {
        matches!(self.peek(), Token::Text(_))
    }

    fn look_up(&mut self, name: &[u8]) -> (Value, Target) {
        if let Some(&(_, variable)) = self.scope.iter().rfind(|(declared, _)| *declared == name) {
            return (self.facts.variable(variable), Target::Variable(variable));
        }
        self.facts.has_hidden_calls |= HIDING.iter().any(|hiding| hiding.as_bytes() == name);
        let value = match name {
            b"KEYS" => Value::Keys,
            b"redis" | b"server" => Value::Redis,
            _ => {
                BUILTINS.iter().find(|it| it.as_bytes() == name).map_or(Value::Other, |it| Value::Builtin(it))
            }
        };
        (value, Target::Global)
    }

    fn key(&self) -> Value {
        if self.facts.keys_may_change { Value::Other } else { Value::Key }
    }

    /// `name` is `None` if it is computed.
    fn field(&mut self, table: Value, name: Option<&[u8]>) -> Value {
        match (table, name) {
            (Value::Nothing, _) => Value::Nothing,
            (Value::Keys, _) => self.key(),
            (Value::Redis, Some(b"call" | b"pcall")) => Value::Call,
            (Value::Redis, Some(b"register_function")) => Value::RegisterFunction,
            (Value::Builtin("table"), Some(b"remove")) => Value::Builtin("remove"),
            (Value::Builtin("table"), Some(b"getn" | b"concat")) => Value::Builtin("look"),
            (Value::Redis, None) => {
                self.facts.lose_sight_of(table);
                Value::Other
            }
            _ => Value::Other,
        }
    }

    fn arguments_and_call(&mut self, function: Value) -> Option<Value> {
        if self.is_at("{") {
            let place = self.tokens[self.at].1.clone();
            self.table(function == Value::RegisterFunction)?;
            return Some(
                self.call(function, &[Expression { value: Value::Other, is_several: false, place }]),
            );
        }
        let arguments = if self.is_at_string() {
            self.at += 1;
            vec![Expression {
                value: Value::Literal(self.at - 1),
                is_several: false,
                place: self.tokens[self.at - 1].1.clone(),
            }]
        } else {
            self.expect("(")?;
            let arguments = if self.is_at(")") { Vec::new() } else { self.expressions()? };
            self.expect(")").map(|()| arguments)?
        };
        Some(self.call(function, &arguments))
    }

    fn call(&mut self, mut function: Value, mut arguments: &[Expression]) -> Value {
        let mut is_protected = false;
        while let (Value::Builtin("pcall"), [first, rest @ ..]) = (function, arguments) {
            (function, arguments, is_protected) = (first.value, rest, true);
            // All that it gives could be the arguments.
            if first.is_several && rest.is_empty() {
                return Value::Other;
            }
        }
        let result = match (function, nth(arguments, 0)) {
            (Value::Nothing, _) | (Value::Builtin(_), Value::Nothing) => Value::Nothing,
            (Value::Builtin("unpack" | "remove"), Value::Keys) => self.key(),
            (Value::Builtin("ipairs" | "pairs"), Value::Keys) => Value::KeyIterator,
            (Value::Builtin("look"), Value::Keys) => Value::Other,
            (Value::Function(function), _) => {
                let parameters = self.facts.parameters.get(&function).cloned().unwrap_or_default();
                self.facts.assign_all(&parameters, arguments);
                Value::Other
            }
            (Value::RegisterFunction, _) => {
                arguments.iter().for_each(|argument| self.register(argument.value));
                Value::Other
            }
            (Value::Call, _) => {
                let text =
                    |token: usize| if let Token::Text(text) = &self.tokens[token].0 { &**text } else { &[] };
                self.reach = self.reach.max(calls::review(arguments, text, &mut self.checks));
                Value::Other
            }
            _ => {
                self.lose_all(arguments);
                Value::Other
            }
        };
        if is_protected { self.facts.join(result, Value::Other) } else { result }
    }

    /// FCALL gives a function the declared keys, and its other arguments.
    fn register(&mut self, value: Value) {
        let Value::Function(function) = value else { return self.facts.lose_sight_of(value) };
        for (position, parameter) in
            self.facts.parameters.get(&function).cloned().into_iter().flatten().enumerate()
        {
            self.facts.assign(parameter, if position == 0 { Value::Keys } else { Value::Other });
        }
    }

    fn lose_all(&mut self, values: &[Expression]) {
        values.iter().for_each(|it| self.facts.lose_sight_of(it.value));
    }
}
