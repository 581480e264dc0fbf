# `$ABBREVIATED`: names that stand for parameters or expressions in a stream's code.

#' What `$ABBREVIATED REPLACE` replaces
#' @param records List of records.
#' @return List of parsed expressions, named by the text that each replaces. It also has an element
#'   `PROTECT` if the records have that option, and one such as `INTEGER N` for each integer.
#' @noRd
read_replacements <- function(records) {
  replacements <- list()
  for (cursor in code_lines(records)) {
    while (nzchar(word <- next_token(cursor))) {
      cursor$at <- cursor$at + 1
      option <- full_word(word, c("REPLACE", "PROTECT", "INTEGER", "FUNCTION", "VECTOR"))
      if (option %in% c("FUNCTION", "VECTOR")) {
        refuse_in(cursor$place, "functions of the user's are not supported.")
      }
      # The other options concern only the Fortran that NM-TRAN writes.
      added <- switch(
        option,
        REPLACE = read_replacement(cursor),
        PROTECT = list(PROTECT = 1),
        INTEGER = stats::setNames(list(1), paste("INTEGER", next_token(cursor)))
      )
      replacements <- c(replacements, added)
    }
  }
  replacements
}

#' The replacements of one `REPLACE`, such as `THETA(CL,V)=THETA(1 TO 2)` or `ETA(OCC)=ETA(3,4)`
#' @inheritParams next_token
#' @noRd
read_replacement <- function(cursor) {
  from <- parse_operand(cursor, 1)
  expect_token(cursor, "=")
  array <- callee(from)
  if (!array %in% c("THETA", "ETA", "EPS", "ERR")) {
    return(stats::setNames(list(parse_expression(cursor)), code_text(from)))
  }
  expect_token(cursor, array)
  index <- read_subscripts(cursor)
  labels <- vapply(as.list(from)[-1], code_text, "")
  if (!length(index) || length(index) %% length(labels)) {
    refuse_in(cursor$place, "the subscripts cannot be shared out among the names.")
  }
  replacement <- function(label, index) {
    elements <- lapply(index, function(k) call(array, k))
    choice <- as.call(c(as.name("chosen"), as.name(label), elements))
    if (length(index) == 1) elements[[1]] else choice
  }
  by_label <- split(index, rep(seq_along(labels), each = length(index) / length(labels)))
  stats::setNames(Map(replacement, labels, by_label), paste0(array, "(", labels, ")"))
}

#' A list of subscripts, such as `(1, 4 TO 8 BY 2)`
#' @inheritParams next_token
#' @noRd
read_subscripts <- function(cursor) {
  number <- function() {
    value <- parse_expression(cursor)
    if (!is.numeric(value) || !value %in% seq_len(limits$stream_values)) {
      refuse_in(cursor$place, "a subscript must be a number from 1 to {limits$stream_values}.")
    }
    value
  }
  index <- numeric()
  expect_token(cursor, "(")
  while (!takes(cursor, ")")) {
    takes(cursor, ",")
    first <- number()
    last <- if (takes(cursor, c("TO", ":"))) number() else first
    step <- if (takes(cursor, "BY")) number() else 1
    index <- c(index, seq(first, last, step * sign(last - first)))
  }
  index
}

#' The element that a data item chooses, as `OCC` does in `ETA(OCC_CL)`
#' @param expr Call: the label, and then the elements for the item's values 1, 2 and so on.
#' @inheritParams symbolic_value
#' @noRd
chosen_element <- function(expr, program, place) {
  label <- code_text(expr[[2]])
  item <- intersect(c(label, strsplit(label, "_")[[1]]), names(c(program$inputs, program$current)))
  if (!length(item)) {
    refuse_in(place, "{ticked(label)} names no data item that could choose the subscript.")
  }
  choose <- function(k, rest) call("ifelse", call("==", as.name(item[[1]]), k - 2), expr[[k]], rest)
  Reduce(choose, seq(3, length(expr)), 0, right = TRUE)
}
