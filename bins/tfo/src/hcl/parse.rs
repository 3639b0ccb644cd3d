//! Parses HCL's native syntax. It accepts a little more than Terraform, which reports those mistakes.

use super::Value;
use super::syntax::{Block, Body, Call, Expr, For, Operator, Step};

pub(super) const MAX_NESTING: usize = 250;
pub(super) const MAX_NODES: usize = 600_000;

/// The binary operators. `<=` must come before `<`, and so on, since the first match is used.
const OPERATORS: [(&str, Operator); 13] = [
    ("||", Operator::Or),
    ("&&", Operator::And),
    ("==", Operator::Equal),
    ("!=", Operator::NotEqual),
    ("<=", Operator::AtMost),
    (">=", Operator::AtLeast),
    ("<", Operator::Less),
    (">", Operator::Greater),
    ("+", Operator::Add),
    ("-", Operator::Subtract),
    ("*", Operator::Multiply),
    ("/", Operator::Divide),
    ("%", Operator::Remainder),
];

/// Why parsing failed. It never includes the source text, which may hold a secret.
#[derive(Debug, PartialEq)]
pub(crate) enum SyntaxError {
    AtLine(usize),
    TooDeep,
    TooLarge,
}

pub(super) type Parsed<T> = Result<T, SyntaxError>;

/// A `.tf` or `.tfvars` file.
pub(crate) fn file(text: &str) -> Parsed<Body> {
    let mut parser = Parser::new(text);
    let body = parser.body()?;
    parser.end(body)
}

/// One expression, as in `-var`.
pub(crate) fn expression(text: &str) -> Parsed<Expr> {
    let mut parser = Parser::new(text);
    parser.spans_lines = true;
    let expr = parser.expression()?;
    parser.end(expr)
}

/// A file for `templatefile`.
pub(crate) fn template(text: &str) -> Parsed<Expr> {
    Parser::new(text).bare_template()
}

pub(crate) fn is_identifier(text: &str) -> bool {
    !text.is_empty() && identifier_at(text) == text
}

fn identifier_at(text: &str) -> &str {
    if !text.starts_with(|c: char| c.is_alphabetic() || c == '_') {
        return "";
    }
    let continues = |c: char| {
        c.is_ascii_alphanumeric() || c == '_' || c == '-' || !c.is_ascii() && !c.is_whitespace()
    };
    &text[..text.find(|c| !continues(c)).unwrap_or(text.len())]
}

fn digits_at(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

pub(super) struct Parser<'a> {
    text: &'a str,
    pub(super) rest: &'a str,
    /// Whether a line break counts as ordinary white space here, as it does within brackets.
    spans_lines: bool,
    depth: usize,
    pub(super) nodes: usize,
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            text,
            rest: text,
            spans_lines: false,
            depth: 0,
            nodes: 0,
        }
    }

    pub(super) fn error<T>(&self) -> Parsed<T> {
        let read = &self.text[..self.text.len() - self.rest.len()];
        Err(SyntaxError::AtLine(read.matches('\n').count() + 1))
    }

    fn end<T>(&mut self, parsed: T) -> Parsed<T> {
        self.skip(true);
        if self.rest.is_empty() {
            Ok(parsed)
        } else {
            self.error()
        }
    }

    pub(super) fn count_node(&mut self) -> Parsed<()> {
        self.nodes += 1;
        if self.nodes > MAX_NODES {
            Err(SyntaxError::TooLarge)
        } else {
            Ok(())
        }
    }

    /// Runs `inner` one nesting level deeper, and fails if the nesting is too deep.
    pub(super) fn nested<T>(
        &mut self,
        spans_lines: bool,
        inner: impl FnOnce(&mut Self) -> Parsed<T>,
    ) -> Parsed<T> {
        if self.depth >= MAX_NESTING {
            return Err(SyntaxError::TooDeep);
        }
        let outer = std::mem::replace(&mut self.spans_lines, spans_lines);
        self.depth += 1;
        let parsed = inner(self);
        self.depth -= 1;
        self.spans_lines = outer;
        parsed
    }

    /// Skips white space and comments.
    fn skip(&mut self, line_breaks: bool) {
        loop {
            self.rest = self
                .rest
                .trim_start_matches(|c| matches!(c, ' ' | '\t' | '\r') || line_breaks && c == '\n');
            let length = match self.rest.as_bytes() {
                [b'#', ..] | [b'/', b'/', ..] => self.rest.find('\n').unwrap_or(self.rest.len()),
                [b'/', b'*', ..] => self.rest[2..]
                    .find("*/")
                    .map_or(self.rest.len(), |at| at + 4),
                _ => return,
            };
            self.rest = &self.rest[length..];
        }
    }

    fn sees(&mut self, token: &str) -> bool {
        self.skip(self.spans_lines);
        self.rest.starts_with(token)
    }

    /// Takes `token` if it is the very next text.
    pub(super) fn take(&mut self, token: &str) -> bool {
        self.rest
            .strip_prefix(token)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    /// Takes `token` if it is next after any space.
    pub(super) fn eat(&mut self, token: &str) -> bool {
        self.sees(token) && self.take(token)
    }

    pub(super) fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) {
            Ok(())
        } else {
            self.error()
        }
    }

    fn keyword(&mut self, word: &str) -> bool {
        self.sees(word) && identifier_at(self.rest) == word && self.take(word)
    }

    pub(super) fn identifier(&mut self) -> Parsed<&'a str> {
        self.skip(self.spans_lines);
        match identifier_at(self.rest) {
            "" => self.error(),
            name => {
                self.take(name);
                Ok(name)
            }
        }
    }

    fn body(&mut self) -> Parsed<Body> {
        let mut body = Body::default();
        loop {
            self.skip(true);
            if self.rest.is_empty() || self.rest.starts_with('}') {
                body.attributes.shrink_to_fit();
                body.blocks.shrink_to_fit();
                return Ok(body);
            }
            self.count_node()?;
            let name = self.identifier()?.to_owned();
            if self.eat("=") {
                body.attributes.push((name, self.expression()?));
            } else {
                body.blocks.push(self.block(name)?);
            }
            if !(self.sees("\n") || self.sees("}") || self.rest.is_empty()) {
                return self.error();
            }
        }
    }

    fn block(&mut self, kind: String) -> Parsed<Block> {
        let mut labels = Vec::new();
        while !self.eat("{") {
            self.count_node()?;
            labels.push(match self.eat("\"") {
                true => self
                    .quoted()?
                    .as_text()
                    .map_or_else(|| self.error(), |label| Ok(label.to_owned()))?,
                false => self.identifier()?.to_owned(),
            });
        }
        let body = self.nested(false, Self::body)?;
        self.expect("}")?;
        Ok(Block { kind, labels, body })
    }

    pub(super) fn expression(&mut self) -> Parsed<Expr> {
        let condition = self.operation()?;
        if !self.eat("?") {
            return Ok(condition);
        }
        self.nested(self.spans_lines, |parser| {
            let yes = parser.expression()?;
            parser.expect(":")?;
            Ok(Expr::Conditional(Box::new([
                condition,
                yes,
                parser.expression()?,
            ])))
        })
    }

    fn operation(&mut self) -> Parsed<Expr> {
        let first = self.operand()?;
        let mut rest = Vec::new();
        self.skip(self.spans_lines);
        while let Some(&(_, operator)) = OPERATORS.iter().find(|(token, _)| self.take(token)) {
            rest.push((operator, self.operand()?));
            self.skip(self.spans_lines);
        }
        Ok(if rest.is_empty() {
            first
        } else {
            Expr::Operation(first.into(), rest.into())
        })
    }

    fn operand(&mut self) -> Parsed<Expr> {
        self.count_node()?;
        if self.eat("!") {
            return Ok(Expr::Not(
                self.nested(self.spans_lines, Self::operand)?.into(),
            ));
        }
        if self.eat("-") {
            return Ok(Expr::Negate(
                self.nested(self.spans_lines, Self::operand)?.into(),
            ));
        }
        let start = self.term()?;
        let mut steps = Vec::new();
        while let Some(step) = self.step()? {
            self.count_node()?;
            steps.push(step);
        }
        Ok(if steps.is_empty() {
            start
        } else {
            Expr::Path(start.into(), steps.into())
        })
    }

    fn step(&mut self) -> Parsed<Option<Step>> {
        if self.eat("[") {
            return self.nested(true, |parser| {
                let step = if parser.eat("*") {
                    Step::Splat
                } else {
                    Step::Index(parser.expression()?)
                };
                parser.expect("]").map(|()| Some(step))
            });
        }
        if self.sees("...") || !self.eat(".") {
            return Ok(None);
        }
        Ok(Some(match (self.eat("*"), digits_at(self.rest)) {
            (true, _) => Step::AttributeSplat,
            (false, 0) => Step::Attribute(self.identifier()?.into()),
            (false, length) => Step::Index(self.number_of(length)),
        }))
    }

    fn term(&mut self) -> Parsed<Expr> {
        if self.eat("\"") {
            self.quoted()
        } else if self.take("<<") {
            self.heredoc()
        } else if self.take("(") {
            self.nested(true, |parser| {
                let inner = parser.expression()?;
                parser.expect(")").map(|()| inner)
            })
        } else if self.take("[") {
            self.nested(true, Self::tuple)
        } else if self.take("{") {
            self.nested(true, Self::object)
        } else if digits_at(self.rest) > 0 {
            Ok(self.number())
        } else {
            self.name_or_call()
        }
    }

    fn number(&mut self) -> Expr {
        let mut length = digits_at(self.rest);
        for marks in [&["."][..], &["e", "E", "e+", "E+", "e-", "E-"]] {
            let part = marks.iter().find_map(|mark| {
                let digits = digits_at(self.rest[length..].strip_prefix(mark)?);
                (digits > 0).then_some(mark.len() + digits)
            });
            length += part.unwrap_or_default();
        }
        self.number_of(length)
    }

    fn number_of(&mut self, length: usize) -> Expr {
        let (digits, rest) = self.rest.split_at(length);
        self.rest = rest;
        // Only an integer literal gets a known value. Any other could lose precision:
        // `1.00000000000000000001` would be read as 1.
        let number = digits.parse::<i64>().map_or(f64::NAN, |whole| whole as f64);
        Expr::Literal(Value::number(number))
    }

    fn name_or_call(&mut self) -> Parsed<Expr> {
        let mut name = self.identifier()?.to_owned();
        while self.eat("::") {
            name = name + "::" + self.identifier()?;
        }
        if self.eat("(") {
            let (arguments, spreads) = self.nested(true, |parser| parser.items(")"))?;
            return Ok(Expr::Call(Box::new(Call {
                name: name.into(),
                arguments,
                spreads,
            })));
        }
        Ok(match name.as_str() {
            "null" => Expr::Literal(Value::Null),
            "true" | "false" => Expr::Literal(Value::Bool(name == "true")),
            _ => Expr::Name(name.into()),
        })
    }

    /// Expressions up to `close`, and whether `...` follows the last.
    fn items(&mut self, close: &str) -> Parsed<(Box<[Expr]>, bool)> {
        let (mut items, mut spreads) = (Vec::new(), false);
        while !self.eat(close) {
            items.push(self.expression()?);
            spreads = self.eat("...");
            if !self.eat(",") && !self.sees(close) {
                return self.error();
            }
        }
        Ok((items.into(), spreads))
    }

    fn tuple(&mut self) -> Parsed<Expr> {
        match self.keyword("for") {
            true => self.for_expression("]"),
            false => Ok(Expr::Tuple(self.items("]")?.0)),
        }
    }

    fn object(&mut self) -> Parsed<Expr> {
        if self.keyword("for") {
            return self.for_expression("}");
        }
        self.spans_lines = false;
        let mut members = Vec::new();
        loop {
            self.skip(true);
            if self.take("}") {
                return Ok(Expr::Object(members.into()));
            }
            // As an object's key, a bare name is a string, while a name in parentheses is a
            // reference.
            let is_bare = !self.sees("(");
            let key = match self.expression()? {
                Expr::Name(name) if is_bare => Expr::text(&name),
                Expr::Literal(Value::Null) if is_bare => Expr::text("null"),
                key => key,
            };
            if !self.eat("=") {
                self.expect(":")?;
            }
            members.push((key, self.expression()?));
            if !(self.eat(",") || self.sees("\n") || self.sees("}")) {
                return self.error();
            }
        }
    }

    /// Parses the `KEY, VALUE in COLLECTION` that follows `for`. The caller fills in the other
    /// fields.
    pub(super) fn for_head(&mut self) -> Parsed<Box<For>> {
        let (mut key_name, mut value_name) = (None, self.identifier()?);
        if self.eat(",") {
            (key_name, value_name) = (Some(value_name.into()), self.identifier()?);
        }
        if !self.keyword("in") {
            return self.error();
        }
        Ok(Box::new(For {
            key_name,
            value_name: value_name.into(),
            collection: self.expression()?,
            key: None,
            value: Expr::Literal(Value::Null),
            groups: false,
            condition: None,
        }))
    }

    fn for_expression(&mut self, close: &str) -> Parsed<Expr> {
        let mut each = self.for_head()?;
        self.expect(":")?;
        if close == "}" {
            each.key = Some(self.expression()?);
            self.expect("=>")?;
        }
        each.value = self.expression()?;
        each.groups = self.eat("...");
        if self.keyword("if") {
            each.condition = Some(self.expression()?);
        }
        self.expect(close).map(|()| Expr::For(each))
    }
}
