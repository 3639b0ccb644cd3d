//! Strings and heredocs, with their interpolations and directives.

use super::parse::{Parsed, Parser};
use super::syntax::{Expr, For};

/// Where a template stops.
#[derive(Clone, Copy, PartialEq)]
enum Until<'a> {
    Quote,
    /// At a line that holds only this word, which is a heredoc's delimiter.
    Line(&'a str),
    End,
}

enum Token {
    Text(String),
    Value(Expr),
    If(Expr),
    Else,
    EndIf,
    For(Box<For>),
    EndFor,
}

type Tokens = std::vec::IntoIter<Token>;

impl<'a> Parser<'a> {
    /// What follows an opening quote.
    pub(super) fn quoted(&mut self) -> Parsed<Expr> {
        self.template(Until::Quote, false)
    }

    /// Parses all of the input as a template with no quotes around it, as for a string in a
    /// `.tf.json` file.
    pub(super) fn bare_template(&mut self) -> Parsed<Expr> {
        self.template(Until::End, false)
    }

    /// What follows `<<`.
    pub(super) fn heredoc(&mut self) -> Parsed<Expr> {
        let is_indented = self.take("-");
        let word = self.identifier()?;
        self.rest = self.rest.trim_start_matches([' ', '\t', '\r']);
        if !self.take("\n") {
            return self.error();
        }
        self.template(Until::Line(word), is_indented)
    }

    fn template(&mut self, until: Until<'a>, is_indented: bool) -> Parsed<Expr> {
        let start = self.rest;
        let mut tokens = self.tokens(until)?;
        if is_indented {
            unindent(&mut tokens);
        }
        let (template, text) = (
            self.assemble(tokens)?,
            &start[..start.len() - self.rest.len()],
        );
        // Outside quotes, Terraform's `~` strips white space only as far as the next line, and ours
        // would strip more. So the result of such a template is made unknown.
        let strips_lines = until != Until::Quote
            && text.contains('\n')
            && (text.contains("{~") || text.contains("~}"));
        Ok(if strips_lines {
            Expr::call("unknown", [template])
        } else {
            template
        })
    }

    fn tokens(&mut self, until: Until<'a>) -> Parsed<Vec<Token>> {
        let (mut tokens, mut text) = (Vec::new(), String::new());
        let (mut starts_line, mut strips) = (true, false);
        loop {
            let has_ended = self.ends(until, std::mem::take(&mut starts_line));
            let opens = !has_ended && (self.rest.starts_with("${") || self.rest.starts_with("%{"));
            if has_ended || opens {
                let mut kept = if strips { text.trim_start() } else { &text };
                if opens && self.rest[2..].starts_with('~') {
                    kept = kept.trim_end();
                }
                // Text that is stripped to nothing still makes the result a string.
                tokens.extend((!text.is_empty()).then(|| Token::Text(kept.to_owned())));
                text.clear();
            }
            if has_ended {
                return Ok(tokens);
            } else if opens {
                let token;
                (token, strips) = self.nested(true, Self::sequence)?;
                tokens.push(token);
            } else {
                starts_line = self.literal(until, &mut text)?;
            }
        }
    }

    fn ends(&mut self, until: Until<'a>, starts_line: bool) -> bool {
        match until {
            Until::Quote => self.take("\""),
            Until::End => self.rest.is_empty(),
            Until::Line(word) => {
                let line = starts_line.then(|| self.rest.split('\n').next()).flatten();
                line.is_some_and(|line| line.trim() == word && self.take(line))
            }
        }
    }

    /// Moves some plain text to `text`, and says whether it ended a line.
    fn literal(&mut self, until: Until<'a>, text: &mut String) -> Parsed<bool> {
        if let Some(escape) = ["$${", "%%{"].into_iter().find(|escape| self.take(escape)) {
            text.push_str(&escape[1..]);
            return Ok(false);
        }
        if until == Until::Quote && self.take("\\") {
            text.push(self.escaped()?);
            return Ok(false);
        }
        let length = match self.rest.find(['$', '%', '"', '\\', '\n']) {
            _ if self.rest.is_empty() || until == Until::Quote && self.rest.starts_with('\n') => {
                return self.error();
            }
            Some(at) => at.max(1),
            None => self.rest.len(),
        };
        let (plain, rest) = self.rest.split_at(length);
        text.push_str(plain);
        self.rest = rest;
        Ok(plain == "\n")
    }

    fn escaped(&mut self) -> Parsed<char> {
        let coded = |digits: usize| {
            let code = u32::from_str_radix(self.rest.get(1..=digits)?, 16).ok()?;
            Some((char::from_u32(code)?, digits + 1))
        };
        let escape = match self.rest.chars().next() {
            Some('n') => Some(('\n', 1)),
            Some('r') => Some(('\r', 1)),
            Some('t') => Some(('\t', 1)),
            Some(same @ ('"' | '\\')) => Some((same, 1)),
            Some('u') => coded(4),
            Some('U') => coded(8),
            _ => None,
        };
        let Some((character, length)) = escape else {
            return self.error();
        };
        self.rest = &self.rest[length..];
        Ok(character)
    }

    /// A `${...}` or `%{...}`, and whether it strips the space after it.
    fn sequence(&mut self) -> Parsed<(Token, bool)> {
        self.count_node()?;
        let is_directive = self.rest.starts_with('%');
        self.rest = &self.rest[2..];
        self.take("~");
        let token = match is_directive.then(|| self.identifier()).transpose()? {
            None => Token::Value(self.expression()?),
            Some("if") => Token::If(self.expression()?),
            Some("else") => Token::Else,
            Some("endif") => Token::EndIf,
            Some("for") => Token::For(self.for_head()?),
            Some("endfor") => Token::EndFor,
            Some(_) => return self.error(),
        };
        let strips = self.eat("~");
        self.expect("}").map(|()| (token, strips))
    }

    /// Builds a template's expression from its tokens. A template that is a single interpolation,
    /// such as `"${x}"`, keeps the type of its value instead of becoming a string.
    fn assemble(&mut self, tokens: Vec<Token>) -> Parsed<Expr> {
        match <[Token; 1]>::try_from(tokens) {
            Ok([Token::Value(expr)]) => Ok(expr),
            Ok([Token::Text(text)]) => Ok(Expr::text(&text)),
            Ok(_) => self.error(),
            Err(tokens) if tokens.is_empty() => Ok(Expr::text("")),
            Err(tokens) => match self.parts(&mut tokens.into_iter())? {
                (template, None) => Ok(template),
                (_, Some(_)) => self.error(),
            },
        }
    }

    /// The template up to a closing directive, and that directive.
    fn parts(&mut self, tokens: &mut Tokens) -> Parsed<(Expr, Option<Token>)> {
        let mut parts = Vec::new();
        loop {
            parts.push(match tokens.next() {
                Some(Token::Text(text)) => Expr::text(&text),
                Some(Token::Value(expr)) => expr,
                Some(Token::If(condition)) => {
                    self.nested(true, |parser| parser.branches(condition, tokens))?
                }
                Some(Token::For(each)) => {
                    self.nested(true, |parser| parser.repetition(each, tokens))?
                }
                closing => return Ok((Expr::Template(parts.into()), closing)),
            });
        }
    }

    fn branches(&mut self, condition: Expr, tokens: &mut Tokens) -> Parsed<Expr> {
        let (yes, closing) = self.parts(tokens)?;
        let (no, closing) = match closing {
            Some(Token::Else) => self.parts(tokens)?,
            closing => (Expr::text(""), closing),
        };
        match closing {
            Some(Token::EndIf) => Ok(Expr::Conditional(Box::new([condition, yes, no]))),
            _ => self.error(),
        }
    }

    fn repetition(&mut self, mut each: Box<For>, tokens: &mut Tokens) -> Parsed<Expr> {
        let (body, Some(Token::EndFor)) = self.parts(tokens)? else {
            return self.error();
        };
        each.value = body;
        Ok(Expr::call("join", [Expr::text(""), Expr::For(each)]))
    }
}

/// Takes the least indentation off every line that isn't blank.
fn unindent(tokens: &mut [Token]) {
    let indent = |line: &str| line.len() - line.trim_start_matches([' ', '\t']).len();
    let is_blank = |line: &str| line.ends_with('\n') && line.trim().is_empty();
    let (mut least, mut starts_line) = (usize::MAX, true);
    for token in tokens.iter() {
        let text = if let Token::Text(text) = token {
            text
        } else {
            "$"
        };
        for line in text.split_inclusive('\n') {
            if starts_line && !is_blank(line) {
                least = least.min(indent(line));
            }
            starts_line = line.ends_with('\n');
        }
    }
    for (place, token) in tokens.iter_mut().enumerate() {
        if let Token::Text(text) = token {
            let lines = text.split_inclusive('\n').enumerate();
            let cut = lines.map(|(number, line)| {
                let is_cut = (place == 0 || number > 0) && !is_blank(line);
                &line[if is_cut { least.min(indent(line)) } else { 0 }..]
            });
            *text = cut.collect();
        }
    }
}
