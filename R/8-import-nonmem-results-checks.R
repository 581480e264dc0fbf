# Signs that the results beside a control stream come from another model or from other data.

#' Whether a step has the stream's parameters, with a warning if not
#' @param step A `step`.
#' @param parameters Table from `stream_parameters()`.
#' @param source String: the step's file.
#' @noRd
has_stream_parameters <- function(step, parameters, source) {
  estimates <- step$estimates
  present <- names(estimates)[estimates != 0 | startsWith(names(estimates), "THETA")]
  extra <- setdiff(present, parameters$name)
  free <- parameters$name[!parameters$is_fixed]
  # A covariance is estimated as zero only with a variance.
  is_singular <- any(estimates[grep("[(]([0-9]+),\\1[)]", free, value = TRUE)] %in% 0)
  lacking <- setdiff(free, if (is_singular) names(estimates) else present)
  if (length(c(extra, lacking))) {
    warn(
      "nonmem_results",
      "The results in {quoted(basename(source))} are another model's, and are not used: they ",
      if (length(extra)) fill_in("have {ticked(extra)}, which the control stream has not."),
      if (!length(extra)) fill_in("have no estimate of {ticked(lacking)}.")
    )
  }
  !length(c(extra, lacking))
}

#' The reasons to doubt that some results are a run's
#' @param results List: what `nonmem_results()` has read.
#' @param listing NULL, or a list from `read_listing()`.
#' @inheritParams has_stream_parameters
#' @inheritParams nonmem_results
#' @return Character: the ends of sentences.
#' @noRd
doubts_of_results <- function(results, listing, stream, parameters, data) {
  moved <- parameters$name[parameters$is_fixed & results$estimates != parameters$value]
  edited <- if (!is.null(listing$stream)) edited_records(stream, listing$stream)
  # The .ext file may be left from an earlier run, or hold only some steps.
  last <- utils::tail(listing$steps, 1)
  listed <- vapply(last, `[[`, 1, "objective")
  c(
    if (length(moved)) fill_in("the control stream fixes {ticked(moved)} at another value."),
    if (length(edited)) {
      fill_in("the listing shows other code in {enumerate(paste0('$', edited))}.")
    },
    if (length(records_named(stream, "SIMULATION")) && results$title != written_title) {
      "NONMEM fitted data that it had simulated."
    },
    if (anyNA(listed)) "by the listing, the last estimation step failed or was cut off.",
    if (isTRUE(abs(listed - results$objective) > 0.01)) {
      fill_in("their objective is {round(results$objective, 3)}, but the listing ends at {listed}.")
    },
    if (!is.null(data)) doubt_of_data(listing$counts, results$individuals, data)
  )
}

#' The names of the records whose code differs between two streams, apart from layout and comments
#' @param stream,other Lists from `split_stream()`.
#' @noRd
edited_records <- function(stream, other) {
  code <- function(stream, name) {
    text <- unlist(lapply(records_named(stream, name), `[[`, "text"))
    toupper(gsub("[^!-~]|[&,=]", "", paste(text, collapse = ""), perl = TRUE))
  }
  other <- other[cumsum(vapply(other, `[[`, "", "name") == "PROBLEM") <= 1]
  names <- c("SUBROUTINES", "MODEL", "PK", "DES", "ERROR", "PRED", "MIX")
  Filter(function(name) code(stream, name) != code(other, name), names)
}

#' How the data that NONMEM fitted differ from a run's, or NULL
#' @param counts NULL, or the listing's counts.
#' @param individuals NULL, or the table of the .phi file.
#' @inheritParams nonmem_results
#' @noRd
doubt_of_data <- function(counts, individuals, data) {
  ours <- data_counts(data)
  differs <- which(counts != ours)
  ids <- data[["ID"]][is_first_record(data)]
  if (length(differs)) {
    fill_in(
      "NONMEM had {enumerate(paste(counts[differs], names(ours)[differs]))}, ",
      "where the data have {enumerate(ours[differs])}."
    )
  } else if (length(ids) && !is.null(individuals[["ID"]]) && !are_written(individuals$ID, ids)) {
    "the .phi file has other individuals than the data."
  }
}

#' The numbers of records, observations and individuals, as in a listing
#' @inheritParams nonmem_results
#' @noRd
data_counts <- function(data) {
  individuals <- if (is.null(data[["ID"]])) NA else sum(is_first_record(data))
  c(records = nrow(data), observations = sum(data$MDV == 0), individuals = individuals)
}

#' Whether some numbers are others as a file of results might round them
#' @param written,exact Numbers.
#' @noRd
are_written <- function(written, exact) {
  length(written) == length(exact) && isTRUE(all(abs(written - exact) <= 0.01 + 1e-3 * abs(exact)))
}
