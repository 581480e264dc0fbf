# Checking that the identifiers make up the subjects that were meant. A "block" is a run of adjacent
# rows with one identifier. All blocks of an identifier are one subject, whereas NONMEM begins a new
# individual with each block.

# Names of columns that tell a subject's occasions apart, and of columns that tell people apart.
occasion_pattern <- "^(occ|occasion|period|a?visit|session|cycle|day|week|date)[._]?(n|no|num|id)?$"
person_pattern <- "^(sex|gender|race|study|studyid|trial|site|siteid|centre|center)$"

#' Check that the rows make up the subjects that were meant
#' @inheritParams read_outcome
#' @param group NULL or a string.
#' @param is_new Flag: these are not the data of an earlier fit.
#' @noRd
check_subjects <- function(model, sheet, group, items, is_new) {
  if (is.null(group) && any(items$is_dose)) {
    abort("argument", "Dosing records need a `group`, to say whose doses they are.")
  }
  if (!is.null(group) && is_new) {
    check_commented_identifiers(sheet, group)
    mention_reused_identifiers(model, sheet, group, items)
  }
}

#' Warn if an identifier looks like another one commented out, as "C12" does beside "12"
#' @inheritParams check_subjects
#' @noRd
check_commented_identifiers <- function(sheet, group) {
  is_number <- if (!is.numeric(sheet$data[[group]])) grepl("^[0-9]", sheet$ids, useBytes = TRUE)
  if (all(is_number) || !any(is_number)) {
    return(invisible())
  }
  ids <- as_utf8(sheet$ids)[sheet$subject]
  is_commented <- (judge_marks(ids, "ID") %in% TRUE) & !sheet$is_flagged
  if (any(is_commented)) {
    warn(
      "flagged",
      "{ticked(group)} has a {comment_mark(ids[is_commented][[1]])} before a subject's number in ",
      "{at_rows(sheet, is_commented)}. These were taken as subjects of their own. If the mark ",
      "flags rows to leave out, read the file with `read_pk_data()`."
    )
  }
}

#' Say if an identifier comes back further down, with rows that may be another individual's
#' @inheritParams check_subjects
#' @noRd
mention_reused_identifiers <- function(model, sheet, group, items) {
  rows <- which(!sheet$is_flagged)
  begins <- c(TRUE, diff(sheet$subject[rows]) != 0)
  if (!anyDuplicated(sheet$subject[rows][begins])) {
    return(invisible())
  }
  blocks <- list(row = rows, block = cumsum(begins), subject = sheet$subject[rows][begins])
  by_subject <- order(blocks$subject)
  blocks$previous[by_subject] <- c(NA, utils::head(by_subject, -1))
  blocks$previous[!duplicated(blocks$subject)] <- NA
  names <- names(Filter(function(values) is.atomic(values) && is.null(dim(values)), sheet$data))
  columns <- sheet$data[setdiff(names, group)]
  is_other <- changes_between(blocks, columns[grepl(person_pattern, names(columns), TRUE)]) |
    is_second_record(blocks, model, columns, items)
  if (any(is_other)) {
    inform(
      "reused_identifier",
      "{ticked(group)} comes back to an earlier value in ",
      "{at_rows(sheet, rows[begins][is_other])}. All rows with one identifier were taken as one ",
      "subject. If another individual begins there, as it would in NONMEM, give it an identifier ",
      "of its own. If not, sort the rows by {ticked(group)}."
    )
  }
}

#' Each block's value of a column, or NA if it has several
#' @param values Vector, one per row of the sheet.
#' @param blocks List. For each row that is not flagged: the `row` and its `block`. For each block:
#'   its `subject`, and that subject's `previous` block or NA.
#' @noRd
block_values <- function(values, blocks) {
  values <- values[blocks$row]
  has <- !is.na(values)
  first <- values[has][match(seq_along(blocks$subject), blocks$block[has])]
  replace(first, blocks$block[which(values != first[blocks$block])], NA)
}

#' Whether any of some columns has another value in each block than in its subject's previous block
#' @inheritParams block_values
#' @param columns Data frame.
#' @noRd
changes_between <- function(blocks, columns) {
  changes <- function(values) (values != values[blocks$previous]) %in% TRUE
  Reduce(`|`, lapply(lapply(columns, block_values, blocks), changes), FALSE)
}

#' Whether each block repeats a value that few subjects share, such as the person's weight
#' @inheritParams block_values
#' @noRd
is_recognised <- function(values, blocks) {
  values <- block_values(values, blocks)
  is_personal <- length(unique(stats::na.omit(values))) > max(2, length(unique(blocks$subject)) / 2)
  is_personal & (values == values[blocks$previous]) %in% TRUE
}

#' Whether each block would be a whole individual's record, and nothing says why it stands apart
#' @inheritParams changes_between
#' @inheritParams check_subjects
#' @noRd
is_second_record <- function(blocks, model, columns, items) {
  has <- function(is_kind) tabulate(blocks$block[is_kind[blocks$row]], length(blocks$subject)) > 0
  is_whole <- if (any(items$is_dose)) {
    has(items$is_dose) & has(items$EVID == 0)
  } else {
    tabulate(blocks$block) > 1
  }
  # Mostly fragments: the rows are shuffled, sorted by time, or have the doses apart.
  if (mean(is_whole) <= 0.5) {
    return(FALSE)
  }
  is_code <- function(values) !is.numeric(values) || all(values %in% c(0:2, NA))
  is_label <- grepl(occasion_pattern, names(columns), TRUE) |
    toupper(names(columns)) %in% c(endpoint_items, "CMT") |
    names(columns) %in% c(model$observations$column, nested_columns(model)) |
    (names(columns) %in% model_columns(model) & vapply(columns, is_code, NA))
  clocks <- if (is.null(items[["TIME"]])) {
    Filter(is.numeric, columns[names(columns) %in% symbol_names(model)])
  } else {
    items["TIME"]
  }
  # In data that are sorted by visit, most subjects come back and their time runs on.
  is_rare <- mean(tabulate(blocks$subject) > 1) <= 0.5
  (is_whole & is_whole[blocks$previous]) %in%
    TRUE &
    !changes_between(blocks, columns[is_label]) &
    !Reduce(`|`, lapply(columns, is_recognised, blocks), FALSE) &
    Reduce(`|`, lapply(clocks, restarts_between, blocks), is_rare)
}

#' Whether a column rises within blocks, as time does, and goes back from a subject's previous block
#' @inheritParams block_values
#' @noRd
restarts_between <- function(values, blocks) {
  values <- values[blocks$row]
  steps <- diff(values)[diff(blocks$block) == 0]
  firsts <- values[!duplicated(blocks$block)]
  lasts <- values[!duplicated(blocks$block, fromLast = TRUE)]
  is_clock <- sum(steps < 0, na.rm = TRUE) < shuffled_share * sum(steps > 0, na.rm = TRUE)
  is_clock & (firsts < lasts[blocks$previous]) %in% TRUE
}
