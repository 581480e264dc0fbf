# The tables that a stream's $TABLE records ask of a fit.

#' The lines of each table
#' @param layouts List from `table_layouts()`.
#' @param state List from `fitted_state()`.
#' @noRd
table_lines <- function(layouts, state) {
  items <- unique(unlist(lapply(layouts, `[[`, "items"), use.names = FALSE))
  given <- given_items(state, items)
  diagnostics <- diagnostic_items(state)
  lines <- function(layout) {
    rows <- tabled_rows(layout, state$data)
    column <- function(item) {
      kind <- names(Filter(function(names) item %in% names, diagnostic_names))
      values <- given[[item]] %||% if (length(kind)) diagnostics(kind, "WRESCHOL" %in% layout$flags)
      (values %||% rep(NA_real_, nrow(state$data)))[rows]
    }
    columns <- lapply(layout$items, column)
    warn_of_table(layout, unique(names(Filter(function(x) !all(is.finite(x)), columns))))
    formatted_table(layout, columns)
  }
  lapply(layouts, lines)
}

#' The data items, etas and variables of the code among some items, on every record
#' @inheritParams table_lines
#' @param items Character.
#' @noRd
given_items <- function(state, items) {
  synonyms <- read_input(state$fit$run$stream)$synonyms
  etas <- state$individuals$etas[state$individual, , drop = FALSE]
  given <- c(
    as.list(state$data),
    stats::setNames(as.list(state$data)[synonyms], names(synonyms)),
    stats::setNames(matrix_columns(etas), colnames(etas))
  )
  c(given, nonmem_values(state$fit, setdiff(items, names(given)), etas, seq_len(nrow(etas))))
}

#' Warn of what a table lacks
#' @param layout List: one of `table_layouts()`.
#' @param lacking Character: the headings of the columns with values that are not known.
#' @noRd
warn_of_table <- function(layout, lacking) {
  options <- intersect(c("BY", "EXCLUDE_BY", "LFORMAT", "RFORMAT", "IDFORMAT"), layout$flags)
  if (!is.na(layout$format) && is.null(number_format(layout$format))) {
    options <- c(options, paste0("FORMAT=", layout$format))
  }
  place <- fill_in("In $TABLE, line {layout$line}: {quoted(layout$file)}")
  if (length(options)) {
    warn("nonmem_table", "{place} is written without regard to {ticked(options)}.")
  }
  if (length(lacking)) {
    warn("nonmem_table", "{place} has NaN where latentfim cannot compute {ticked(lacking)}.")
  }
}

#' A format such as `s1PE11.4` or `,F8.2`; NULL if it is of no such kind
#' @param text String.
#' @return List: the `separator`, the `width`, and the `pattern` for `sprintf()`.
#' @noRd
number_format <- function(text) {
  pattern <- "^([S,TCQ]?)(?:1P)?([EDFG])([0-9]{1,2})[.]([0-9]{1,2})(?:E[0-9]|F)?$"
  parts <- regmatches(toupper(text), regexec(pattern, toupper(text), perl = TRUE))[[1]]
  if (length(parts)) {
    list(
      separator = switch(paste0("_", parts[[2]]), `_` = , `_S` = " ", `_T` = "\t", ","),
      width = as.integer(parts[[4]]),
      pattern = paste0("%", parts[[4]], ".", parts[[5]], if (parts[[3]] == "F") "f" else "E")
    )
  }
}

#' The lines of a table with its title and its headings
#' @inheritParams warn_of_table
#' @param columns List of numbers, named by the headings.
#' @noRd
formatted_table <- function(layout, columns) {
  format <- number_format(layout$format) %||% number_format("s1PE11.4")
  joined <- function(cells) paste0(" ", do.call(paste, c(unname(cells), sep = format$separator)))
  as_text <- function(values) sprintf(format$pattern, replace(values, !is.finite(values), NaN))
  headings <- as.list(formatC(names(columns), width = format$width, flag = "-"))
  lacks <- function(flag) any(c(flag, "NOHEADER") %in% layout$flags)
  c(
    if (!lacks("NOTITLE")) sprintf("TABLE NO.%3d", layout$number),
    if (!lacks("NOLABEL")) trimws(joined(headings), "right"),
    joined(lapply(columns, as_text))
  )
}
