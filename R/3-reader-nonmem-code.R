# Parsing NM-TRAN's abbreviated code, which is a part of Fortran.
#
# An expression becomes a call of R's operators, made of tokens alone: no text is given to R's own
# parser. Names are in upper case, so they never mean one of R's functions. A *statement* is a list
# with its `place` (a `record` and a `line`) and its `kind`:
# * "assign": `target` and `value`;
# * "if": `condition`, and the lists of statements `then` and `otherwise`;
# * "while": `condition`, and the statements `then`;
# * "other": its `words`, as for `CALL`, `EXIT` or `WRITE`.

# Binary operators from the loosest to the tightest, each under its name in R.
fortran_operators <- list(
  c(.EQV. = "==", .NEQV. = "!="),
  c(.OR. = "|"),
  c(.AND. = "&"),
  c(
    c(.EQ. = "==", .NE. = "!=", .LT. = "<", .LE. = "<=", .GT. = ">", .GE. = ">="),
    c(.EQN. = "==", .NEN. = "!=", `==` = "==", `/=` = "!="),
    c(`<` = "<", `<=` = "<=", `>` = ">", `>=` = ">=")
  ),
  c(`+` = "+", `-` = "-"),
  c(`*` = "*", `/` = "/"),
  c(`**` = "^")
)

fortran_tests <- unlist(fortran_operators[1:4], use.names = FALSE)

#' The tokens of a line of code
#' @param text String, in upper case.
#' @noRd
fortran_tokens <- function(text) {
  number <- "(?:\\d+(?:[.](?![A-Z]{2,5}[.])\\d*)?|[.]\\d+)(?:[ED][-+]?\\d+)?"
  pattern <- paste0(number, "|[A-Z][A-Z0-9_]*|[.][A-Z]{2,5}[.]|[*]{2}|[=/<>]=|\\S")
  regmatches(text, gregexpr(pattern, text, perl = TRUE))[[1]]
}

#' The values of tokens that are numbers, and NA for the others
#' @param tokens Character.
#' @noRd
fortran_numbers <- function(tokens) {
  is_number <- grepl("^[-+]?[.]?[0-9]", tokens)
  replace(rep(NA_real_, length(tokens)), is_number, as.double(chartr("D", "E", tokens[is_number])))
}

#' A cursor that reads one line's tokens from left to right
#' @param tokens Character.
#' @param place List: the `record` and the `line`.
#' @return Environment.
#' @noRd
new_cursor <- function(tokens, place) list2env(list(tokens = tokens, place = place, at = 1))

#' The next token, or "" at the end of the line
#' @param cursor Environment from `new_cursor()`.
#' @noRd
next_token <- function(cursor) {
  if (cursor$at > length(cursor$tokens)) "" else cursor$tokens[[cursor$at]]
}

#' Pass the next token if it is one of some, and say whether it was
#' @inheritParams next_token
#' @param tokens Character.
#' @noRd
takes <- function(cursor, tokens) {
  is_taken <- next_token(cursor) %in% tokens
  cursor$at <- cursor$at + is_taken
  is_taken
}

#' Stop unless the next token is a given one, and pass it
#' @inheritParams next_token
#' @param token String; "" for the end of the line.
#' @param wanted String: how a message names it.
#' @noRd
expect_token <- function(cursor, token, wanted = ticked(token)) {
  found <- next_token(cursor)
  if (!takes(cursor, token)) {
    found <- if (nzchar(found)) paste("found", ticked(found)) else "the line ends"
    refuse_in(cursor$place, "expected {wanted}, but {found}.")
  }
}

#' Read an expression, by precedence climbing
#' @inheritParams next_token
#' @param loosest Number: the first element of `fortran_operators` that the expression may have.
#' @param depth Number: how deeply the expression is nested.
#' @noRd
parse_expression <- function(cursor, loosest = 1, depth = 1) {
  if (depth > limits$stream_depth) {
    refuse_in(cursor$place, "an expression may be nested at most {limits$stream_depth} deep.")
  }
  level_of <- function(token) {
    Position(\(level) token %in% names(level), fortran_operators, nomatch = 0)
  }
  below <- function(level) parse_expression(cursor, level, depth + 1)
  left <- if (takes(cursor, ".NOT.")) {
    call("!", below(level_of("==")))
  } else if (takes(cursor, "-")) {
    call("-", below(level_of("**")))
  } else if (takes(cursor, "+")) {
    below(level_of("**"))
  } else {
    parse_operand(cursor, depth)
  }
  while ((level <- level_of(next_token(cursor))) >= loosest) {
    operator <- fortran_operators[[level]][[next_token(cursor)]]
    cursor$at <- cursor$at + 1
    # A power groups from the right. A long sum is nested as deeply as it has terms.
    left <- call(operator, left, below(level + (operator != "^")))
    depth <- depth + 1 / 2
  }
  left
}

#' Read a number, a name with any subscripts or arguments, or an expression in parentheses
#' @inheritParams parse_expression
#' @noRd
parse_operand <- function(cursor, depth) {
  token <- next_token(cursor)
  number <- switch(token, .TRUE. = 1, .FALSE. = 0, fortran_numbers(token))
  if (is.na(number) && !grepl("^[A-Z(]", token)) {
    expect_token(cursor, "(", "a number or a name")
  }
  cursor$at <- cursor$at + 1
  if (!is.na(number)) {
    return(number)
  }
  if (nchar(token) > limits$stream_name) {
    refuse_in(cursor$place, "a name may have at most {limits$stream_name} characters.")
  }
  if (token != "(" && !takes(cursor, "(")) {
    return(as.name(token))
  }
  arguments <- list(parse_expression(cursor, depth = depth + 1))
  while (token != "(" && takes(cursor, ",")) {
    arguments <- c(arguments, parse_expression(cursor, depth = depth + 1))
  }
  expect_token(cursor, ")")
  if (token == "(") arguments[[1]] else as.call(c(as.name(token), arguments))
}

#' The lines of some records of code, each as a cursor. Continued lines are joined.
#' @param records List of records.
#' @noRd
code_lines <- function(records) {
  of_record <- function(record) {
    text <- toupper(trimws(record$text))
    is_continued <- endsWith(text, "&")
    whole <- cumsum(c(TRUE, !is_continued[-length(text)]))
    text <- vapply(split(sub("&$", "", text), whole), paste, "", collapse = " ")
    line <- record$lines[!duplicated(whole)]
    cursor <- function(text, line) {
      new_cursor(fortran_tokens(text), list(record = record$name, line = line))
    }
    Map(cursor, text[nzchar(text)], line[nzchar(text)], USE.NAMES = FALSE)
  }
  unlist(lapply(records, of_record), recursive = FALSE)
}

#' The statements of some records of code
#' @inheritParams code_lines
#' @noRd
parse_code <- function(records) {
  source <- list2env(list(lines = code_lines(records), at = 0))
  block <- parse_block(source, depth = 1)
  if (nzchar(block$end)) {
    refuse_in(block$cursor$place, "{ticked(block$end)} has no `IF` or `DO` before it.")
  }
  block$statements
}

#' Read statements up to the end of a block
#' @param source Environment: the `lines` from `code_lines()`, and the last one read, `at`.
#' @inheritParams parse_expression
#' @return List: the `statements`; the word at the `end`, or "" after the last line; and the
#'   `cursor` after that word.
#' @noRd
parse_block <- function(source, depth) {
  statements <- list()
  while (source$at < length(source$lines)) {
    source$at <- source$at + 1
    cursor <- source$lines[[source$at]]
    if (depth > limits$stream_depth) {
      refuse_in(cursor$place, "blocks may be nested at most {limits$stream_depth} deep.")
    }
    word <- take_keyword(cursor)
    if (word %in% c("ELSE", "ELSEIF", "ENDIF", "ENDDO")) {
      return(list(statements = statements, end = word, cursor = cursor))
    }
    statements[[length(statements) + 1]] <- parse_statement(word, cursor, source, depth)
  }
  list(statements = statements, end = "")
}

#' Pass the keyword that begins a line, which may be written as two words
#' @inheritParams next_token
#' @return String: the keyword as one word, or "".
#' @noRd
take_keyword <- function(cursor) {
  keywords <- c("IF", "ELSE", "ELSEIF", "ENDIF", "DOWHILE", "ENDDO")
  for (size in 2:1) {
    word <- paste(cursor$tokens[cursor$at - 1 + seq_len(size)], collapse = "")
    if (word %in% keywords) {
      cursor$at <- cursor$at + size
      return(word)
    }
  }
  ""
}

#' Read the rest of a statement, and any block that it opens
#' @param word String: the keyword that it began with.
#' @inheritParams parse_block
#' @inheritParams next_token
#' @noRd
parse_statement <- function(word, cursor, source, depth) {
  statement <- function(kind, ...) list(kind = kind, place = cursor$place, ...)
  if (!nzchar(word)) {
    rest <- cursor$tokens[seq_along(cursor$tokens) >= cursor$at]
    is_assignment <- grepl("^[A-Z]", rest[1]) && rest[2] %in% c("=", "(") && "=" %in% rest
    if (!is_assignment || rest[[1]] %in% c("WRITE", "OPEN", "CLOSE")) {
      return(statement("other", words = rest))
    }
    target <- parse_operand(cursor, 1)
    expect_token(cursor, "=")
    value <- parse_expression(cursor)
    expect_token(cursor, "", "the end of the line")
    return(statement("assign", target = target, value = value))
  }
  expect_token(cursor, "(")
  condition <- parse_expression(cursor)
  expect_token(cursor, ")")
  if (word == "IF" && !identical(cursor$tokens[-seq_len(cursor$at - 1)], "THEN")) {
    return(statement(
      "if",
      condition = condition,
      then = list(parse_statement("", cursor, source, depth))
    ))
  }
  takes(cursor, "THEN")
  expect_token(cursor, "", "the end of the line")
  block <- parse_block(source, depth + 1)
  kind <- if (word == "DOWHILE") "while" else "if"
  opened <- statement(kind, condition = condition, then = block$statements)
  if (kind == "if" && block$end == "ELSEIF") {
    # A chain of `ELSE IF` is common, and is no deeper in Fortran's eyes.
    opened$otherwise <- list(parse_statement("ELSEIF", block$cursor, source, depth + 1 / 4))
    return(opened)
  }
  if (kind == "if" && block$end == "ELSE") {
    expect_token(block$cursor, "", "the end of the line")
    block <- parse_block(source, depth + 1)
    opened$otherwise <- block$statements
  }
  end <- if (kind == "if") "ENDIF" else "ENDDO"
  if (block$end != end) {
    refuse_in(cursor$place, "this block has no {ticked(end)}.")
  }
  expect_token(block$cursor, "", "the end of the line")
  opened
}
