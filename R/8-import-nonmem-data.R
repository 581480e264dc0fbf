# A stream's data set as NM-TRAN passes it to NONMEM: the options of $DATA, the items as numbers,
# and the items that NM-TRAN adds.
#
# `fields` are the data records as text: a matrix of `cells` with a column for each item of $INPUT,
# the `numbers` of the rows in their `source`, and the `unit` in which those count.

# An abbreviation stands for the first of these that it begins.
data_options_with_value <- c(
  c("IGNORE", "ACCEPT", "NULL", "RECORDS", "RECS", "NRECORDS", "NRECS", "LAST20", "TRANSLATE"),
  c("MISDAT", "LRECL")
)
data_options_of_no_effect <- c(
  c("WIDE", "NOWIDE", "REWIND", "NOREWIND", "CHECKOUT", "CHECKDATA", "BLANKOK"),
  c("FDATACSV", "NOFDATACSV")
)

#' The data of a run
#' @param stream List from `split_stream()`.
#' @param file String: the stream's file.
#' @param data NULL, or a file or data frame in place of that of $DATA.
#' @return A data frame of numbers.
#' @noRd
nonmem_data <- function(stream, file, data = NULL) {
  if (!is.null(data) && !is_string(data) && !is.data.frame(data)) {
    abort("argument", "`data` must be a data frame or the name of one file.")
  }
  items <- read_input(stream)$items
  options <- data_options(stream)
  fields <- if (is.data.frame(data)) {
    frame_fields(data, items, options)
  } else {
    file_fields(data %||% find_data_file(options, file), items, options)
  }
  fields <- filter_fields(first_records(fields, items, options), items, options)
  if (!length(fields$numbers)) {
    abort("nonmem_data", "No data record of {fields$source} is left after IGNORE and ACCEPT.")
  }
  warn_of_layout(fields, items)
  fields$cells[fields$cells %in% c(".", NA)] <- null_value(options)
  values <- kept_item_numbers(fields, items, options)
  values <- with_event_items(values, has_events = !length(records_named(stream, "PRED")))
  list2DF(translate_times(values, fields, items, options))
}

#' The options of $DATA
#' @inheritParams nonmem_data
#' @return Table from `record_options()`, with full names. The file's is named "FILE".
#' @noRd
data_options <- function(stream) {
  options <- record_options(records_named(stream, "DATA"))
  # NM-TRAN takes `IGNORE@` for `IGNORE=@`.
  is_joined <- grepl("^IGN[A-Z]*[@#]$", options$name) & is.na(options$value)
  options$value[is_joined] <- sub("^[A-Z]*", "", options$name[is_joined])
  options$name[is_joined] <- "IGNORE"
  known <- c(data_options_with_value, data_options_of_no_effect)
  options$name <- full_word(options$name, known)
  options$name[options$name %in% c("RECS", "NRECORDS", "NRECS")] <- "RECORDS"
  is_first <- seq_along(options$name) == 1
  options$name[is_first & is.na(options$name)] <- "FILE"
  # The equals sign may be left out, as in `IGNORE C`.
  bare <- which(options$name %in% data_options_with_value & is.na(options$value))
  options$value[bare] <- options$word[bare + 1]
  options <- table_rows(options, !seq_along(options$name) %in% (bare + 1))
  for (k in seq_along(options$name)) {
    option <- table_rows(options, k)
    if (!nzchar(option$word) || (option$name %in% "FILE" && !is.na(option$value))) {
      refuse_in(option, "a Fortran format cannot be honoured. Separate the items with commas.")
    }
    if (is.na(option$name)) {
      refuse_in(option, "the option {ticked(option$word)} cannot be honoured.")
    }
    if (option$name %in% data_options_with_value && option$value %in% c("", NA)) {
      refuse_in(option, "{option$name} has no value.")
    }
  }
  options
}

#' The options that have a name
#' @param options Table from `record_options()`.
#' @param names Character.
#' @return List with a row of the table for each.
#' @noRd
options_named <- function(options, names) {
  lapply(which(options$name %in% names), table_rows, table = options)
}

#' An option's value as a number
#' @param option A row of `record_options()`.
#' @noRd
option_number <- function(option) {
  number <- field_numbers(option$value)
  if (is.na(number)) {
    refuse_in(option, "{option$name} must be a number, not {quoted(option$value)}.")
  }
  number
}

#' Text as Fortran reads numbers, NA where it is none
#'
#' The exponent's letter may be left out, as in `2-1`, and a sign or a point alone is 0.
#' @param text Character.
#' @noRd
field_numbers <- function(text) {
  distinct <- unique(text)
  spelt <- sub("(?<=[0-9.])(?:[dD]|(?=[-+]))", "e", sub("^[-+.]$", "0", distinct), perl = TRUE)
  numbers <- parse_numbers(spelt)$numbers
  replace(numbers, !is.finite(numbers), NA)[match(text, distinct)]
}

#' The text that stands in for a null item
#' @param options Table from `data_options()`.
#' @noRd
null_value <- function(options) {
  value <- "0"
  for (option in options_named(options, "NULL")) {
    value <- if (nzchar(trimws(option$value))) as.character(option_number(option)) else "0"
  }
  value
}

#' The kept items as numbers, with clock times as hours
#' @param fields List: the `fields`.
#' @param items Table from `read_input()`.
#' @inheritParams null_value
#' @return Named list.
#' @noRd
kept_item_numbers <- function(fields, items, options) {
  missing_codes <- vapply(options_named(options, "MISDAT"), option_number, numeric(1))
  read <- function(position) {
    text <- fields$cells[, position]
    name <- items$name[[position]]
    numbers <- if (name %in% c("TIME", "II")) item_hours(text) else field_numbers(text)
    if (anyNA(numbers)) {
      first <- which(is.na(numbers))[[1]]
      refuse_record(
        fields,
        first,
        "{ticked(items$label[[position]])} (item {position}) is ",
        "{quoted(strtrim(text[[first]], 40))}, which is not a number. ",
        if (first == 1) "$DATA's IGNORE=@ skips a header that begins with a letter. ",
        if (grepl("[;\"]", text[[first]])) "NM-TRAN knows neither semicolons nor quotes. ",
        "Write `.` for a missing value, and DROP an item of text in $INPUT."
      )
    }
    replace(numbers, numbers %in% missing_codes, 0)
  }
  lapply(stats::setNames(which(items$is_kept), items$name[items$is_kept]), read)
}

#' Items with EVID and MDV, where $INPUT lacks them
#' @param values List from `kept_item_numbers()`.
#' @param has_events Flag: the model is one of PREDPP, whose records are events.
#' @noRd
with_event_items <- function(values, has_events) {
  none <- numeric(length(values[[1]]))
  if (has_events && is.null(values[["EVID"]])) {
    is_dose <- Reduce(`|`, lapply(values[names(values) %in% nonmem_dose_items], `!=`, 0), none != 0)
    values$EVID <- ifelse(is_dose, 1, 2 * (values[["MDV"]] %||% none != 0))
  }
  if (is.null(values[["MDV"]])) {
    values$MDV <- if (has_events) as.double(values$EVID != 0) else none
  }
  # These codes mark records that only the tables use.
  values$MDV[values$MDV %in% c(100, 101)] <- 1
  values
}

#' Some rows of the `fields`
#' @inheritParams kept_item_numbers
#' @param rows Logical or integer.
#' @noRd
field_rows <- function(fields, rows) {
  fields$cells <- fields$cells[rows, , drop = FALSE]
  fields$numbers <- fields$numbers[rows]
  fields
}

#' Where a data record is, as in `line 3 of "pk.csv"`
#' @inheritParams kept_item_numbers
#' @param row Number: a row of the `fields`.
#' @noRd
record_place <- function(fields, row) paste(fields$unit, fields$numbers[[row]], "of", fields$source)

#' Stop at a fault in a data record
#' @inheritParams record_place
#' @param ... As for `abort()`: the rest of a sentence.
#' @noRd
refuse_record <- function(fields, row, ...) {
  text <- fill_in(..., frame = parent.frame())
  line <- fields$numbers[[row]]
  abort("nonmem_data", "In {record_place(fields, row)}: {text}", fields = list(line = line))
}

#' Whether each record is the first of its individual
#' @param data Data frame or list of the items.
#' @noRd
is_first_record <- function(data) c(TRUE, diff(data[["ID"]] %||% numeric(length(data[[1]]))) != 0)
