# Numbers, lines and tables as text.

#' Numbers as text, each with its own number of decimals
#' @param values Numbers.
#' @param digits Number: significant digits.
#' @noRd
significant <- function(values, digits = 4) vapply(values, format, character(1), digits = digits)

#' "a = 1, b = 2"
#' @param values Named numbers.
#' @noRd
assignments <- function(values) toString(paste(names(values), "=", significant(values)))

#' Text broken into lines, the later ones indented
#' @param ... Strings, pasted together.
#' @noRd
wrapped <- function(...) strwrap(paste0(...), width = min(getOption("width"), 100), exdent = 2)

#' Print a table of text
#' @param rows Character: their names.
#' @param columns Named list of character vectors.
#' @noRd
print_columns <- function(rows, columns) {
  print(
    noquote(matrix(unlist(columns), length(rows), dimnames = list(rows, names(columns)))),
    right = TRUE
  )
}
