//! A user: its passwords and its selectors, and the rules that change them.

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::selector::{SYNTAX, Selector};
use super::{DEFAULT_USER, Denial, Vocabulary, has_no_spaces};
use crate::command::Command;
use crate::{Request, Value};

/// A rule that could not be applied. It may hold a password, so its `Debug` is [`Self::without_secrets`].
pub enum RuleError {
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

impl std::fmt::Debug for RuleError {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.without_secrets())
    }
}

/// A name, the ways to log in as it, and what it may do.
#[derive(Clone)]
pub struct User {
    pub name: Vec<u8>,
    pub needs_no_password: bool,
    /// SHA-256, in hexadecimal.
    pub password_hashes: Vec<String>,
    root: Selector,
    selectors: Vec<Selector>,
    pub is_enabled: bool,
    /// Kept only to be reported: payloads are always checked.
    sanitizes_payloads: bool,
    /// What `acl-pubsub-default` gives new selectors.
    pub starts_with_all_channels: bool,
}

/// What is kept of a password: its SHA-256, in hexadecimal.
pub fn password_hash(password: &[u8]) -> String {
    format!("{:x}", Sha256::digest(password))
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

    /// The default user before anyone has changed it.
    pub fn unrestricted_default() -> Self {
        let mut user = Self::new(DEFAULT_USER, false);
        user.apply_all(&["on", "nopass", "~*", "&*", "+@all"], &Vocabulary::TABLE)
            .expect("these rules are valid");
        user
    }

    pub fn is_valid_name(name: &[u8]) -> bool {
        has_no_spaces(name)
    }

    /// Takes every permission away, for the rest of a transaction that deleted its own user.
    pub fn revoke(&mut self) {
        *self = Self::new(&self.name, false);
    }

    /// Applies rules in order. A selector in parentheses may span several of them. After an error the user
    /// is half changed, so work on a copy.
    pub fn apply_all<R: AsRef<[u8]>>(
        &mut self,
        rules: &[R],
        vocabulary: &Vocabulary<'_>,
    ) -> Result<(), RuleError> {
        let (mut rules, mut joined) = (rules.iter().map(AsRef::as_ref), Vec::new());
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend(rules.next().ok_or_else(|| RuleError::OpenSelector(first.to_vec()))?);
            }
            joined.push(rule);
        }
        joined.into_iter().try_for_each(|rule| {
            self.apply(&rule, vocabulary).map_err(|reason| RuleError::Invalid { rule, reason })
        })
    }

    fn apply(&mut self, rule: &[u8], vocabulary: &Vocabulary<'_>) -> Result<(), &'static str> {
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
            (_, [b'>', password @ ..]) => self.add_password(password_hash(password)),
            (_, [b'#', text @ ..]) => self.add_password(given_hash(text)?),
            (_, [b'<', password @ ..]) => self.remove_password(&password_hash(password))?,
            (_, [b'!', text @ ..]) => self.remove_password(&given_hash(text)?)?,
            // Redis would take the quotes away, and so read another pattern than the one that we enforce.
            (_, [b'(', inner @ .., b')']) if inner.iter().any(|byte| b"'\"".contains(byte)) => {
                return Err(SYNTAX);
            }
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(self.starts_with_all_channels);
                let mut words = inner.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                words.try_for_each(|word| selector.apply(word, vocabulary))?;
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, vocabulary)?,
        }
        Ok(())
    }

    /// Adds a password by its [hash](password_hash).
    pub fn add_password(&mut self, hash: String) {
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

    /// Compares with every hash in full, so that the time taken says nothing of them.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let given = password_hash(password);
        let matches = |known: &String| bool::from(known.as_bytes().ct_eq(given.as_bytes()));
        let is_known = self.password_hashes.iter().fold(false, |found, known| found | matches(known));
        self.is_enabled && (self.needs_no_password || is_known)
    }

    /// The user's own permissions, then those in parentheses.
    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    /// A request is allowed if any one selector allows all of it.
    #[inline]
    pub fn check(&self, command: &Command, request: &Request<'_>) -> Result<(), Denial> {
        self.check_with(|selector| selector.check(command, request))
    }

    #[inline]
    pub(super) fn check_with(&self, check: impl Fn(&Selector) -> Result<(), Denial>) -> Result<(), Denial> {
        let Err(mut denial) = check(&self.root) else { return Ok(()) };
        for selector in &self.selectors {
            let Err(other) = check(selector) else { return Ok(()) };
            denial = denial.max(other);
        }
        Err(denial)
    }

    /// Whether no request can be refused.
    pub fn is_unrestricted(&self) -> bool {
        self.selectors().any(Selector::allows_everything)
    }

    /// Whether Redis 6.2 could not express these permissions.
    pub fn needs_redis_7(&self) -> bool {
        !self.selectors.is_empty() || self.root.has_one_way_keys()
    }

    pub fn may_subscribe(&self, name: &[u8], is_pattern: bool) -> bool {
        self.selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    /// Whether the user may run `command` on any key at all, as SORT's patterns require.
    pub fn reads_all_keys_with(&self, command: &Command) -> bool {
        self.selectors().any(|selector| selector.allows_command(command) && selector.reads_all_keys())
    }

    fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.needs_no_password.then_some("nopass"));
        flags.push(if self.sanitizes_payloads { "sanitize-payload" } else { "skip-sanitize-payload" });
        flags
    }

    /// Rules that would rebuild the user from a new one.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let mut words = Vec::from_iter(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes.iter().map(|hash| format!("#{hash}").into_bytes()));
        words.extend(self.root.rules());
        words.extend(
            self.selectors.iter().map(|selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat()),
        );
        words
    }

    /// The words of its line in ACL LIST.
    pub fn description(&self) -> Vec<Vec<u8>> {
        [vec![b"user".to_vec(), self.name.clone()], self.rules()].concat()
    }

    /// The reply to ACL GETUSER.
    pub fn describe(&self) -> Value {
        let permissions = |selector: &Selector| {
            let parts = [
                ("commands", selector.command_rules().to_vec()),
                ("keys", selector.key_rules()),
                ("channels", selector.channel_rules()),
            ];
            parts.map(|(name, rules)| (Value::bulk(name), Value::Bulk(rules.join(&b' ')))).to_vec()
        };
        let mut fields = vec![
            (Value::bulk("flags"), Value::Set(self.flags().into_iter().map(Value::bulk).collect())),
            (Value::bulk("passwords"), Value::Array(self.password_hashes.iter().map(Value::bulk).collect())),
        ];
        fields.extend(permissions(&self.root));
        let selectors = self.selectors.iter().map(|selector| Value::Map(permissions(selector)));
        fields.push((Value::bulk("selectors"), Value::Array(selectors.collect())));
        Value::Map(fields)
    }
}
