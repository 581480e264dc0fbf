# Reading single columns of a user's data.
#
# A `sheet` is the user's table with what a message needs to point at a row: a list of `data` (a
# plain data frame), `subject` (each row's position in `ids`) and `ids`. `is_flagged` marks the rows
# that NONMEM's column C comments out. `as_released` asks for the rules of version 0.1.0, for a fit
# saved by that version. An "item" is a column with a meaning in NONMEM, such as AMT.

#' A plain data frame, whatever kind was given
#' @param data The argument.
#' @param name String: the argument's name.
#' @noRd
plain_data <- function(data, name = "data") {
  if (missing(data) || !is.data.frame(data)) {
    abort("data", "{ticked(name)} must be a data frame.")
  }
  if (!nrow(data)) {
    abort("data", "{ticked(name)} has no rows.")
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
      "The data have no column {ticked(name)} ({role}).{did_you_mean(name, names(data))}",
      fields = list(column = name)
    )
  }
  if (found > 1) {
    abort("data", "The data have {found} columns called {ticked(name)}.")
  }
  .subset2(data, name)
}

#' A column of labels that must be there
#' @inheritParams required_column
#' @noRd
label_column <- function(data, name, role) {
  values <- required_column(data, name, role)
  if (!is.atomic(values) || NCOL(values) != 1) {
    abort("data", "Column {ticked(name)} must hold one label per row.")
  }
  values
}

#' Stop because `group` is missing or is not a name
#' @noRd
refuse_group <- function() {
  abort(
    "argument",
    "`group` must be the name of the column that identifies the subjects, ",
    "or NULL if each row is one."
  )
}

#' The data with its subjects numbered in sorted order
#' @param data,group The arguments.
#' @param used Character: the columns that the model reads.
#' @param as_released Flag.
#' @noRd
new_sheet <- function(data, group, used = character(), as_released = FALSE) {
  data <- plain_data(data)
  if (missing(group) || !(is.null(group) || is_string(group))) {
    refuse_group()
  }
  names(data) <- valid_text(names(data))
  is_flagged <- logical(nrow(data))
  if (!as_released) {
    data <- `attributes<-`(lapply(data, plain_column), attributes(data))
    for (values in unclass(data)[toupper(names(data)) == "C" & !names(data) %in% c(used, group)]) {
      if (is.character(values) || is.factor(values)) {
        is_flagged <- is_flagged | c_flags(as.character(values))
      }
    }
  }
  subjects <- if (is.null(group)) {
    list(subject = seq_len(nrow(data)), ids = rownames(data))
  } else {
    number_subjects(required_column(data, group, "the `group`"), group, is_flagged)
  }
  c(list(data = data, is_flagged = is_flagged, as_released = as_released), subjects)
}

#' A column with valid text, a plain NA wherever `is.na()` is true, and durations of one class
#' @param values Vector.
#' @noRd
plain_column <- function(values) {
  if (!is.object(values)) {
    return(if (is.character(values)) valid_text(values) else values)
  }
  if (inherits(values, "haven_labelled")) {
    # These attributes are what haven's `is.na()` reads, but haven may not be loaded.
    plain <- as.vector(unclass(values))
    range <- attr(values, "na_range")
    is_inside <- if (length(range)) plain >= range[[1]] & plain <= range[[2]] else FALSE
    values <- replace(plain, which(plain %in% attr(values, "na_values") | is_inside), NA)
  } else if (inherits(values, c("Duration", "Period"))) {
    values <- as.difftime(as.double(values), units = "secs")
  } else if (is.atomic(values) && !inherits(values, "integer64")) {
    is_hidden <- is.na(values) & !is.na(unclass(values))
    if (any(is_hidden)) {
      values <- `oldClass<-`(replace(unclass(values), is_hidden, NA), oldClass(values))
    }
  }
  if (is.factor(values) && !identical(levels(values), valid_text(levels(values)))) {
    levels(values) <- valid_text(levels(values))
  }
  if (is.character(values)) valid_text(values) else values
}

#' Each row's `subject`, and the `ids` in sorted order
#' @param id Vector: the column.
#' @param group String: its name.
#' @param is_flagged Logical, one per row. Such rows need no identifier.
#' @noRd
number_subjects <- function(id, group, is_flagged) {
  if (!is.atomic(id) || NCOL(id) != 1) {
    abort("data", "Column {ticked(group)} must hold one identifier per row.")
  }
  if (inherits(id, "integer64")) {
    id <- as.character(id)
  }
  key <- if (is.character(id)) {
    as_utf8(id)
  } else if (is.factor(id)) {
    as.integer(id)
  } else {
    id
  }
  keys <- unique(key)
  if (!is.numeric(keys) || anyNA(keys) || is.unsorted(keys)) {
    keys <- sort(keys, method = if (is.complex(id) || is.raw(id)) "auto" else "radix")
  }
  subject <- match(key, keys)
  ids <- label_subjects(id[match(seq_along(keys), subject)])
  is_blank <- is.na(subject) | (if (is.numeric(id)) FALSE else is_blank_text(ids)[subject])
  if (any(is_blank & !is_flagged)) {
    row <- which(is_blank & !is_flagged)[[1]]
    abort("missing_value", "Column {ticked(group)} has no identifier in row {row}.")
  }
  list(subject = replace(subject, is_blank, subject[!is_blank][1]), ids = ids)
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
  rows <- if (is.logical(rows)) which(rows) else sort(unique(rows))
  if (length(rows)) {
    abort(cause, "{before} in {at_rows(sheet, rows)}.{after}", fields = list(rows = rows))
  }
}

#' A column as numbers
#' @param values Vector.
#' @param name String: its name.
#' @inheritParams at_rows
#' @param matters Logical: the rows whose values are used.
#' @noRd
as_numbers <- function(values, name, sheet, matters = TRUE) {
  if (is.null(sheet)) {
    values <- plain_column(values)
  }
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
      "{ticked(name)} must be one number per row, but is of class {class(values)[[1]]}.",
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

#' Whether the values that are not missing differ within some group
#' @param values,group Vectors.
#' @noRd
changes_within <- function(values, group) {
  known <- !is.na(values)
  any(values[known] != values[known][match(group[known], group[known])])
}

#' Whether each value is missing or infinite
#' @param values Vector.
#' @noRd
is_gap <- function(values) {
  if (is.character(values)) {
    parsed <- parse_numbers(values)
    return(!is.finite(parsed$numbers) & !parsed$is_text)
  }
  if (is.double(values)) is.na(values) | is.infinite(unclass(values)) else is.na(values)
}
