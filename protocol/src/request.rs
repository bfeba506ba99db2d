//! A request in its wire form, with the places of its arguments.

use std::fmt;

use crate::{RequestLimits, RequestScanner, encode};

/// Where one argument's content lies in a request's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

/// A borrowed request. Argument 0 is the command's name.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) spans: &'a [Span],
    pub(crate) consumed: usize,
}

impl<'a> Request<'a> {
    /// The number of arguments, the command's name included.
    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// True for a blank line or an empty array, which Redis passes over without a reply.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at `index`. Panics if there is none: check the arity first.
    #[inline]
    pub fn arg(&self, index: usize) -> &'a [u8] {
        let span = self.spans[index];
        &self.bytes[span.start..span.end]
    }

    /// The argument at `index`, if there is one.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        (index < self.len()).then(|| self.arg(index))
    }

    /// Whether there is an argument at `index` that spells `word` in either case.
    #[inline]
    pub fn arg_is(&self, index: usize, word: &str) -> bool {
        self.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    /// Every argument, the command's name first.
    pub fn args(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone + use<'a> {
        let bytes = self.bytes;
        self.spans.iter().map(move |span| &bytes[span.start..span.end])
    }

    /// Arguments `first` to `last` as they stand on the wire, headers included. `first` is at least 1.
    #[inline]
    pub fn encoded_args(&self, first: usize, last: usize) -> &'a [u8] {
        &self.bytes[self.spans[first - 1].end + 2..self.spans[last].end + 2]
    }

    /// The request as a well-formed RESP array, however it was written.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// How many bytes of the scanned input this request took.
    #[inline]
    pub fn consumed(&self) -> usize {
        self.consumed
    }

    /// A copy that outlives the input.
    pub fn to_owned(self) -> OwnedRequest {
        OwnedRequest { bytes: self.bytes.to_vec(), spans: self.spans.to_vec() }
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.args().map(|arg| arg.escape_ascii().to_string())).finish()
    }
}

/// A request that owns its bytes.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct OwnedRequest {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedRequest {
    /// Encodes `args` as a request.
    pub fn from_args<A: AsRef<[u8]>>(args: &[A]) -> Self {
        let mut request = Self::default();
        request.begin(args.len());
        for arg in args {
            request.push(arg.as_ref());
        }
        request
    }

    /// Takes over the bytes of one request, without copying them if they are well-formed RESP.
    pub fn from_wire(bytes: Vec<u8>) -> Option<Self> {
        let mut scanner = RequestScanner::default();
        let request = scanner.scan(&bytes, &RequestLimits::REDIS).ok()??;
        if !std::ptr::eq(request.bytes, bytes.as_slice()) {
            return Some(request.to_owned());
        }
        Some(Self { spans: request.spans.to_vec(), bytes })
    }

    /// Empties the request, keeping its memory, to be followed by exactly `count` calls of [`Self::push`].
    pub fn begin(&mut self, count: usize) {
        self.bytes.clear();
        self.spans.clear();
        encode::array(&mut self.bytes, count);
    }

    /// Adds an argument announced to [`Self::begin`].
    pub fn push(&mut self, arg: &[u8]) {
        encode::bulk(&mut self.bytes, arg);
        let end = self.bytes.len() - 2;
        self.spans.push(Span { start: end - arg.len(), end });
    }

    /// The borrowed form, which has the accessors.
    #[inline]
    pub fn view(&self) -> Request<'_> {
        Request { bytes: &self.bytes, spans: &self.spans, consumed: self.bytes.len() }
    }

    /// The heap memory this request holds.
    pub fn allocated_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

impl fmt::Debug for OwnedRequest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(formatter)
    }
}
