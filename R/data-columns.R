# Reading single columns of a user's data.
#
# A `sheet` is the data with what is needed to point at a row: a list of `data` (a plain data
# frame), `subject` (each row's, as a position in `ids`) and `ids`.

#' A plain data frame, whatever kind was given
#' @param data The argument.
#' @param name String: the argument's name.
#' @noRd
plain_data <- function(data, name = "data") {
  if (missing(data) || !is.data.frame(data)) {
    abort("data", ticked(name), " must be a data frame.")
  }
  if (!nrow(data)) {
    abort("data", ticked(name), " has no rows.")
  }
  columns <- unclass(data)
  attributes(columns) <- list(
    names = names(data),
    row.names = .row_names_info(data, 0L),
    class = "data.frame"
  )
  columns
}

#' A column that must be there
#' @param data Data frame.
#' @param name String.
#' @param role String: what it is for.
#' @noRd
required_column <- function(data, name, role) {
  found <- sum(names(data) == name, na.rm = TRUE)
  if (found == 0) {
    abort(
      "missing_column",
      "The data have no column ",
      ticked(name),
      " (",
      role,
      ").",
      did_you_mean(name, names(data)),
      fields = list(column = name)
    )
  }
  if (found > 1) {
    abort("data", "The data have ", found, " columns called ", ticked(name), ".")
  }
  data[[name]]
}

#' The data with its subjects numbered in sorted order
#' @param data,group The arguments.
#' @noRd
new_sheet <- function(data, group) {
  data <- plain_data(data)
  if (missing(group) || !is_string(group)) {
    abort("argument", "`group` must be the name of the column that identifies the subjects.")
  }
  id <- required_column(data, group, "the `group`")
  if (!is.atomic(id) || NCOL(id) != 1) {
    abort("data", "Column ", ticked(group), " must hold one identifier per row.")
  }
  if (inherits(id, "integer64")) {
    id <- as.character(id)
  }
  keys <- sort(unique(id), method = if (is.complex(id) || is.raw(id)) "auto" else "radix")
  ids <- label_subjects(keys)
  subject <- if (is.factor(id)) match(as.integer(id), as.integer(keys)) else match(id, keys)
  is_blank <- is.na(subject) | subject %in% which(is.na(ids) | ids %in% c("", "."))
  if (any(is_blank)) {
    abort(
      "missing_value",
      "Column ",
      ticked(group),
      " has no identifier in row ",
      which(is_blank)[[1]],
      "."
    )
  }
  list(data = data, subject = subject, ids = ids)
}

#' Identifiers as text, with long numbers in full so that they stay distinct
#' @param keys Vector.
#' @noRd
label_subjects <- function(keys) {
  if (!is.double(keys) || is.object(keys)) {
    return(as.character(keys))
  }
  labels <- sprintf(ifelse(keys == round(keys), "%.0f", "%.15g"), keys)
  if (anyDuplicated(labels)) sprintf("%.17g", keys) else labels
}

#' A phrase that points at rows: "row 7 (subject 2)"
#' @param sheet List from `new_sheet()`; a mixture's has no subjects.
#' @param rows Integer, or logical over the rows.
#' @noRd
at_rows <- function(sheet, rows) {
  if (is.logical(rows)) {
    rows <- which(rows)
  }
  shown <- utils::head(rows, 4)
  places <- if (is.null(sheet$ids)) {
    shown
  } else {
    paste0(shown, " (subject ", sheet$ids[sheet$subject[shown]], ")")
  }
  if (length(rows) > 4) {
    places <- c(places, paste(length(rows) - 4, "more"))
  }
  paste(if (length(rows) == 1) "row" else "rows", enumerate(places))
}

#' Stop if any row has a fault
#' @inheritParams at_rows
#' @param cause String: the error's subclass.
#' @param before,after Strings: the message on each side of the rows.
#' @noRd
refuse_rows <- function(sheet, rows, cause, before, after = "") {
  rows <- which(rows)
  if (length(rows)) {
    abort(cause, before, " in ", at_rows(sheet, rows), ".", after, fields = list(rows = rows))
  }
}

#' Text as numbers
#' @param text Character.
#' @return List: `numbers`, and `is_text` where a value is neither a number nor marked as missing.
#' @noRd
parse_numbers <- function(text) {
  distinct <- unique(text)
  trimmed <- gsub("^[[:space:]]+|[[:space:]]+$", "", distinct, useBytes = TRUE)
  # `as.double()` alone would also take "0x1A" and "1e".
  is_numeral <- grepl(
    "^[-+]?(([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?|Inf)$",
    trimmed,
    useBytes = TRUE
  )
  numbers <- rep(NA_real_, length(distinct))
  numbers[is_numeral] <- as.double(trimmed[is_numeral])
  is_text <- !is_numeral & !is.na(trimmed) & !trimmed %in% c("", ".", "NA", "NaN")
  position <- match(text, distinct)
  list(numbers = numbers[position], is_text = is_text[position])
}

#' A column as numbers
#' @param values Vector.
#' @param name String: its name.
#' @inheritParams at_rows
#' @param matters Logical: the rows whose values are used.
#' @noRd
as_numbers <- function(values, name, sheet, matters = TRUE) {
  if (is.factor(values) || is.character(values)) {
    parsed <- parse_numbers(as.character(values))
    is_text <- parsed$is_text & matters
    refuse_rows(
      sheet,
      is_text,
      "text",
      paste0(ticked(name), " must be numbers, but has the text ", quoted(values[is_text][1])),
      paste(
        " For a value beyond a limit, give the limit as the response and mark the row in a column",
        "named by `censored`. For a category, use `covariates` or compare it with text."
      )
    )
    return(parsed$numbers)
  }
  is_usable <- is.numeric(values) || is.logical(values) || inherits(values, "difftime")
  if (!is_usable || NCOL(values) != 1) {
    abort(
      "data",
      ticked(name),
      " must be one number per row, but is of class ",
      class(values)[[1]],
      ".",
      if (inherits(values, c("Date", "POSIXt"))) " Subtract a starting time from it."
    )
  }
  as.double(values)
}

#' Stop if a value that is used is missing or infinite
#' @inheritParams as_numbers
#' @noRd
check_finite <- function(values, name, sheet, matters = TRUE) {
  if (is.finite(sum(values))) {
    return(invisible())
  }
  refuse_rows(sheet, is.na(values) & matters, "missing_value", paste(ticked(name), "is missing"))
  refuse_rows(
    sheet,
    is.infinite(values) & matters,
    "infinite_value",
    paste(ticked(name), "is infinite")
  )
}

#' Whether each value differs from its subject's first
#' @param values Numbers.
#' @param subject Integer.
#' @noRd
varies_within <- function(values, subject) {
  first <- values[match(subject, subject)]
  abs(values - first) > 1e-10 * max(abs(values))
}
