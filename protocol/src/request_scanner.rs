//! Finds requests in the bytes a client sends.

use crate::number::{parse_i64, short_header};
use crate::request::Span;
use crate::{OwnedRequest, ProtocolError, Request, inline};

/// The longest inline command or header line, as in Redis.
const MAX_LINE_BYTES: usize = 64 * 1024;
/// Redis's bounds on a client that has yet to give its password.
const UNAUTHENTICATED_MAX_ARGUMENTS: usize = 10;
const UNAUTHENTICATED_MAX_BULK_BYTES: usize = 16 * 1024;

/// What a request may hold.
#[derive(Clone, Copy, Debug)]
pub struct RequestLimits {
    pub max_bulk_bytes: usize,
    pub max_arguments: usize,
    /// Allows only the few short arguments that logging in takes.
    pub unauthenticated: bool,
}

impl RequestLimits {
    /// Redis's defaults for a client that is logged in.
    pub const REDIS: Self =
        Self { max_bulk_bytes: 512 << 20, max_arguments: i32::MAX as usize, unauthenticated: false };
}

impl Default for RequestLimits {
    fn default() -> Self {
        Self::REDIS
    }
}

/// Scans one request at a time and resumes where the input ran out.
///
/// Its memory is reused from request to request, and grows only with arguments that have arrived, never
/// with a count or a length that a client announces.
#[derive(Debug, Default)]
pub struct RequestScanner {
    spans: Vec<Span>,
    /// How many arguments the request in progress has; zero between requests.
    count: usize,
    /// The offset of the next header to read.
    position: usize,
    /// How far the current line has been searched for its end.
    searched: usize,
    /// The least input with which the request in progress can be complete.
    needed: usize,
    /// Redis skips the two bytes that end a line without looking at them. When they are not CRLF the
    /// request is written anew, so that what we forward is well-formed.
    irregular: bool,
    rewritten: Option<Box<Rewritten>>,
}

#[derive(Debug, Default)]
struct Rewritten {
    request: OwnedRequest,
    word: Vec<u8>,
}

impl RequestScanner {
    /// Returns the request at the start of `input`, or `None` if more bytes are needed.
    ///
    /// After `None`, call again with the same bytes and more; they may have moved in memory. After a
    /// request, drop [`Request::consumed`] bytes first. The request may be [empty](Request::is_empty).
    #[inline]
    pub fn scan<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: &RequestLimits,
    ) -> Result<Option<Request<'a>>, ProtocolError> {
        if self.count == 0 {
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.scan_inline(input),
            }
            if !self.scan_count(input, limits)? {
                return Ok(None);
            }
        }
        let mut position = self.position;
        while self.spans.len() < self.count {
            let Some(span) = self.scan_argument(input, position, limits)? else {
                self.position = position;
                return Ok(None);
            };
            self.spans.push(span);
            position = span.end + 2;
        }
        (self.count, self.needed) = (0, 0);
        if self.irregular {
            return Ok(Some(self.rewrite(input, position)));
        }
        Ok(Some(Request { bytes: &input[..position], spans: &self.spans, consumed: position }))
    }

    /// The least length of input at which the unfinished request can be complete, or zero if unknown.
    /// A client chose this number: use it to bound a read, not to allocate.
    pub fn needed_bytes(&self) -> usize {
        self.needed
    }

    /// The heap memory this scanner holds.
    pub fn allocated_bytes(&self) -> usize {
        let rewritten =
            self.rewritten.as_ref().map_or(0, |it| it.request.allocated_bytes() + it.word.capacity());
        self.spans.capacity() * size_of::<Span>() + rewritten
    }

    /// Frees the memory that earlier requests needed. A request in progress is not disturbed.
    pub fn shrink(&mut self) {
        self.rewritten = None;
        if self.count == 0 {
            self.spans = Vec::new();
        }
    }

    #[inline(always)]
    fn scan_count(&mut self, input: &[u8], limits: &RequestLimits) -> Result<bool, ProtocolError> {
        self.irregular = false;
        let (count, next) = match short_header(input, 0, b'*') {
            Some(header) => header,
            None => {
                let Some(end) = self.header_end(input, 0, ProtocolError::CountLineTooBig)? else {
                    return Ok(false);
                };
                let count = parse_i64(&input[1..end]).ok_or(ProtocolError::InvalidCount)?;
                (usize::try_from(count).unwrap_or(0), end + 2)
            }
        };
        if count > limits.max_arguments {
            return Err(ProtocolError::InvalidCount);
        }
        if limits.unauthenticated && count > UNAUTHENTICATED_MAX_ARGUMENTS {
            return Err(ProtocolError::UnauthenticatedCount);
        }
        self.spans.clear();
        (self.count, self.position, self.searched) = (count, next, 0);
        Ok(true)
    }

    #[inline(always)]
    fn scan_argument(
        &mut self,
        input: &[u8],
        at: usize,
        limits: &RequestLimits,
    ) -> Result<Option<Span>, ProtocolError> {
        let (length, start) = match short_header(input, at, b'$') {
            Some(header) => header,
            None => match self.unusual_length(input, at)? {
                Some(header) => header,
                None => return Ok(None),
            },
        };
        if length > limits.max_bulk_bytes {
            return Err(ProtocolError::InvalidLength);
        }
        if limits.unauthenticated && length > UNAUTHENTICATED_MAX_BULK_BYTES {
            return Err(ProtocolError::UnauthenticatedLength);
        }
        let end = start + length;
        let Some(terminator) = input.get(end..end + 2) else {
            self.needed = end + 2;
            return Ok(None);
        };
        self.irregular |= terminator != b"\r\n";
        self.searched = 0;
        Ok(Some(Span { start, end }))
    }

    #[cold]
    fn unusual_length(&mut self, input: &[u8], at: usize) -> Result<Option<(usize, usize)>, ProtocolError> {
        let Some(end) = self.header_end(input, at, ProtocolError::LengthLineTooBig)? else { return Ok(None) };
        if input[at] != b'$' {
            return Err(ProtocolError::ExpectedBulk(input[at]));
        }
        let length = parse_i64(&input[at + 1..end]).and_then(|length| usize::try_from(length).ok());
        Ok(Some((length.ok_or(ProtocolError::InvalidLength)?, end + 2)))
    }

    /// The offset of the CR that ends the header at `at`, once the byte after it has arrived too.
    #[cold]
    fn header_end(
        &mut self,
        input: &[u8],
        at: usize,
        too_big: ProtocolError,
    ) -> Result<Option<usize>, ProtocolError> {
        let Some(end) = self.find(input, at, b'\r', too_big)? else { return Ok(None) };
        let Some(&after) = input.get(end + 1) else { return Ok(None) };
        self.irregular |= after != b'\n';
        Ok(Some(end))
    }

    /// Looks for `byte` within the longest allowed line from `at`, without searching any byte twice.
    fn find(
        &mut self,
        input: &[u8],
        at: usize,
        byte: u8,
        too_big: ProtocolError,
    ) -> Result<Option<usize>, ProtocolError> {
        let line = &input[at..input.len().min(at + MAX_LINE_BYTES + 1)];
        if let Some(offset) = memchr::memchr(byte, &line[self.searched..]) {
            self.searched += offset;
            return Ok(Some(at + self.searched));
        }
        self.searched = line.len();
        if line.len() > MAX_LINE_BYTES { Err(too_big) } else { Ok(None) }
    }

    #[cold]
    fn rewrite(&mut self, input: &[u8], consumed: usize) -> Request<'_> {
        let request = &mut self.rewritten.get_or_insert_default().request;
        request.begin(self.spans.len());
        for span in &self.spans {
            request.push(&input[span.start..span.end]);
        }
        Request { consumed, ..request.view() }
    }

    #[inline(never)]
    fn scan_inline(&mut self, input: &[u8]) -> Result<Option<Request<'_>>, ProtocolError> {
        let Some(end) = self.find(input, 0, b'\n', ProtocolError::InlineTooBig)? else { return Ok(None) };
        self.searched = 0;
        let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
        let Rewritten { request, word } = &mut **self.rewritten.get_or_insert_default();
        // Two passes, since the count comes first on the wire.
        let (mut count, mut rest) = (0, line);
        while let Some(after) = inline::next_word(rest, word)? {
            (count, rest) = (count + 1, after);
        }
        request.begin(count);
        rest = line;
        while let Some(after) = inline::next_word(rest, word)? {
            request.push(word);
            rest = after;
        }
        Ok(Some(Request { consumed: end + 1, ..request.view() }))
    }
}
