//! A user: its passwords and its selectors, and the rules that change them.

use sha2::{Digest, Sha256};
use slotway_protocol::Request;
use slotway_protocol::command::Command;

use super::selector::Selector;
use super::{DEFAULT_USER, Denial};
use crate::system::hex;

/// A rule that could not be applied.
#[derive(Debug)]
pub(crate) enum RuleError {
    Invalid { rule: Vec<u8>, reason: &'static str },
    OpenSelector(Vec<u8>),
}

impl RuleError {
    /// Redis's wording, which quotes the rule.
    pub fn message(&self) -> Vec<u8> {
        match self {
            Self::Invalid { rule, reason } => {
                [b"Error in ACL SETUSER modifier '", &rule[..], b"': ", reason.as_bytes()].concat()
            }
            Self::OpenSelector(rule) => {
                [b"Unmatched parenthesis in acl selector starting at '", &rule[..], b"'."].concat()
            }
        }
    }

    /// The same for the log, where a password must not appear.
    pub fn without_secrets(&self) -> String {
        match self {
            Self::Invalid { rule, reason } if matches!(rule[0], b'>' | b'<' | b'#' | b'!') => {
                (*reason).to_owned()
            }
            _ => String::from_utf8_lossy(&self.message()).into_owned(),
        }
    }
}

#[derive(Clone)]
pub(crate) struct User {
    pub name: Vec<u8>,
    pub needs_no_password: bool,
    /// SHA-256, in hexadecimal.
    pub password_hashes: Vec<String>,
    pub root: Selector,
    pub selectors: Vec<Selector>,
    is_enabled: bool,
    /// Kept only to be reported: payloads are always checked.
    sanitizes_payloads: bool,
    /// What `acl-pubsub-default` gives new selectors.
    pub starts_with_all_channels: bool,
}

fn hash(password: &[u8]) -> String {
    hex(&Sha256::digest(password))
}

fn given_hash(text: &[u8]) -> Result<String, &'static str> {
    if text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) {
        return Ok(String::from_utf8_lossy(text).into_owned());
    }
    Err("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
}

impl User {
    /// A user who is off and may do nothing.
    pub fn new(name: &[u8], starts_with_all_channels: bool) -> Self {
        Self {
            name: name.to_vec(),
            needs_no_password: false,
            password_hashes: Vec::new(),
            root: Selector::new(starts_with_all_channels),
            selectors: Vec::new(),
            is_enabled: false,
            sanitizes_payloads: true,
            starts_with_all_channels,
        }
    }

    pub fn unrestricted_default() -> Self {
        let mut user = Self::new(DEFAULT_USER, false);
        user.apply_all(&["on", "nopass", "~*", "&*", "+@all"]).expect("these rules are valid");
        user
    }

    pub fn is_valid_name(name: &[u8]) -> bool {
        !name.iter().any(|&byte| byte == 0 || byte == 0x0b || byte.is_ascii_whitespace())
    }

    /// Takes every permission away, for the rest of a transaction that deleted its own user.
    pub fn revoke(&mut self) {
        *self = Self::new(&self.name, false);
    }

    /// Applies rules in order. A selector in parentheses may span several of them. After an error the user
    /// is half changed, so work on a copy.
    pub fn apply_all<R: AsRef<[u8]>>(&mut self, rules: &[R]) -> Result<(), RuleError> {
        let (mut rules, mut joined) = (rules.iter().map(AsRef::as_ref), Vec::new());
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend(rules.next().ok_or_else(|| RuleError::OpenSelector(first.to_vec()))?);
            }
            joined.push(rule);
        }
        joined
            .into_iter()
            .try_for_each(|rule| self.apply(&rule).map_err(|reason| RuleError::Invalid { rule, reason }))
    }

    fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        match (&*rule.to_ascii_lowercase(), rule) {
            (b"", _) => {}
            (word @ (b"on" | b"off"), _) => self.is_enabled = word == b"on",
            (word @ (b"nopass" | b"resetpass"), _) => {
                (self.needs_no_password, self.password_hashes) = (word == b"nopass", Vec::new());
            }
            (b"sanitize-payload", _) => self.sanitizes_payloads = true,
            (b"skip-sanitize-payload", _) => self.sanitizes_payloads = false,
            (b"clearselectors", _) => self.selectors.clear(),
            (b"reset", _) => *self = Self::new(&self.name, self.starts_with_all_channels),
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', text @ ..]) => self.add_password(given_hash(text)?),
            (_, [b'<', password @ ..]) => self.remove_password(&hash(password))?,
            (_, [b'!', text @ ..]) => self.remove_password(&given_hash(text)?)?,
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(self.starts_with_all_channels);
                let mut words = inner.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                words.try_for_each(|word| selector.apply(word))?;
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.needs_no_password = false;
        if !self.password_hashes.contains(&hash) {
            self.password_hashes.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), &'static str> {
        let position = self.password_hashes.iter().position(|known| known == hash);
        self.password_hashes
            .remove(position.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    #[inline]
    pub fn admits_anyone(&self) -> bool {
        self.is_enabled && self.needs_no_password
    }

    /// Compares every digit, so that the time taken says nothing of the stored hash.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let matches = |known: &String| {
            known.bytes().zip(given.bytes()).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
        };
        self.admits_anyone() || (self.is_enabled && self.password_hashes.iter().any(matches))
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    /// A request is allowed if any one selector allows all of it.
    #[inline]
    pub fn check(&self, command: &Command, request: &Request<'_>) -> Result<(), Denial> {
        let Err(mut denial) = self.root.check(command, request) else { return Ok(()) };
        for selector in &self.selectors {
            let Err(other) = selector.check(command, request) else { return Ok(()) };
            denial = denial.max(other);
        }
        Err(denial)
    }

    pub fn may_subscribe(&self, name: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub fn reads_all_keys_with(&self, command: &Command) -> bool {
        self.all_selectors().any(|selector| selector.reads_all_keys_with(command))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.needs_no_password.then_some("nopass"));
        flags.push(if self.sanitizes_payloads { "sanitize-payload" } else { "skip-sanitize-payload" });
        flags
    }

    /// The words of its line in ACL LIST, which rebuild it.
    pub fn description(&self) -> Vec<Vec<u8>> {
        let mut words = vec![b"user".to_vec(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes.iter().map(|hash| format!("#{hash}").into_bytes()));
        words.extend(self.root.rules());
        words.extend(
            self.selectors.iter().map(|selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat()),
        );
        words
    }
}
