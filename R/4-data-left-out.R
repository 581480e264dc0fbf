# Counting the rows and subjects that a fit leaves out, and saying so.

#' What a problem leaves out
#' @inheritParams read_outcome
#' @param outcome List from `read_outcome()`.
#' @param is_kept Logical, one per subject.
#' @return Named numbers: `responses` and `subjects`, and any rows `marked` or `flagged`.
#' @noRd
count_left_out <- function(sheet, outcome, is_kept) {
  rows <- c(marked = outcome$marked, flagged = sum(sheet$is_flagged))
  has_rows <- tabulate(sheet$subject[!sheet$is_flagged], length(is_kept)) > 0
  c(responses = outcome$missing, subjects = sum(has_rows & !is_kept), rows[rows > 0])
}

#' Say what was left out
#' @param left_out Named numbers from `count_left_out()`.
#' @return String, empty if nothing was.
#' @noRd
describe_left_out <- function(left_out) {
  reasons <- c(
    flagged = "flagged with C",
    marked = "that `EVID` or `MDV` marks as no observation",
    responses = "with a missing response",
    subjects = "with no observation"
  )
  kinds <- intersect(names(reasons), names(which(left_out > 0)))
  counts <- Map(counted, left_out[kinds], ifelse(kinds == "subjects", "subject", "row"))
  if (length(kinds)) paste0("Left out: ", enumerate(paste(counts, reasons[kinds])), ".") else ""
}

#' Say how many rows and subjects were left out, if any were
#' @param left_out Named numbers: the counts.
#' @noRd
announce_left_out <- function(left_out) {
  if (any(left_out > 0)) {
    inform("left_out", describe_left_out(left_out))
  }
}
