//! The ways in which a test may write a command.

use slotway_protocol::inline;

/// One argument: text, bytes or a number.
pub trait ToArg {
    fn to_arg(&self) -> Vec<u8>;
}

macro_rules! to_arg {
    ($($kind:ty),+ => |$value:ident| $bytes:expr) => {$(
        impl ToArg for $kind {
            fn to_arg(&self) -> Vec<u8> {
                let $value = self;
                $bytes
            }
        }
    )+};
}

to_arg!(str, String => |text| text.as_bytes().to_vec());
to_arg!([u8], Vec<u8> => |bytes| bytes.to_vec());
to_arg!(i32, i64, u16, u32, u64, usize, f64 => |number| number.to_string().into_bytes());

impl<const LENGTH: usize> ToArg for [u8; LENGTH] {
    fn to_arg(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<T: ToArg + ?Sized> ToArg for &T {
    fn to_arg(&self) -> Vec<u8> {
        T::to_arg(self)
    }
}

/// A command from arguments of mixed types: `args!["SETEX", key, 10, b"\xff"]`. They are borrowed.
#[macro_export]
macro_rules! args {
    ($($arg:expr),* $(,)?) => {
        ::std::vec::Vec::from([$($crate::ToArg::to_arg(&$arg)),*])
    };
}

/// A whole command: a line, split with redis-cli's quoting, or a list of arguments.
pub trait ToCommand {
    fn to_command(&self) -> Vec<Vec<u8>>;
}

impl ToCommand for str {
    fn to_command(&self) -> Vec<Vec<u8>> {
        inline::split(self.as_bytes()).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}

impl ToCommand for String {
    fn to_command(&self) -> Vec<Vec<u8>> {
        self.as_str().to_command()
    }
}

impl<A: ToArg> ToCommand for [A] {
    fn to_command(&self) -> Vec<Vec<u8>> {
        self.iter().map(A::to_arg).collect()
    }
}

impl<A: ToArg, const LENGTH: usize> ToCommand for [A; LENGTH] {
    fn to_command(&self) -> Vec<Vec<u8>> {
        self.as_slice().to_command()
    }
}

impl<A: ToArg> ToCommand for Vec<A> {
    fn to_command(&self) -> Vec<Vec<u8>> {
        self.as_slice().to_command()
    }
}

impl<T: ToCommand + ?Sized> ToCommand for &T {
    fn to_command(&self) -> Vec<Vec<u8>> {
        T::to_command(self)
    }
}

/// The command as a line that redis-cli accepts.
pub fn show_command(args: &[Vec<u8>]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    let show = |arg: &Vec<u8>| match arg.escape_ascii() {
        escaped if !arg.is_empty() && arg.iter().all(is_plain) => escaped.to_string(),
        escaped => format!("\"{escaped}\""),
    };
    args.iter().map(show).collect::<Vec<_>>().join(" ")
}
