# The part of a summary that sets NONMEM's estimates and standard errors beside the exact ones.

# What `$COVARIANCE` computes, by our type of the same standard errors.
nonmem_matrices <- c(sandwich = "the default", observed = "MATRIX=R", score = "MATRIX=S")

#' NONMEM's results beside a fit's, or NULL if the fit was not made from a run that has results
#' @param fit A `latentfim_fit`.
#' @return Data frame, with the `type` of both standard errors and NONMEM's `title` as attributes.
#' @noRd
beside_nonmem <- function(fit) {
  results <- fit[["run"]]$results
  if (is.null(results)) {
    return(NULL)
  }
  type <- nonmem_error_type(fit$run)
  exact <- error_table(fit, type)
  table <- list2DF(list(
    term = exact$term,
    estimate = exact$estimate,
    std.error = exact$std.error,
    nonmem.estimate = unname(results$estimates[exact$term]),
    nonmem.std.error = unname(c(numeric(), results$errors)[exact$term])
  ))
  structure(table, type = type, title = results$title, objective = results$objective)
}

#' The type of standard error that a run's `$COVARIANCE` asks for
#' @param run A fit's `run`.
#' @noRd
nonmem_error_type <- function(run) {
  options <- record_options(records_named(run$stream, "COVARIANCE"))
  asked <- toupper(utils::tail(options$value[!is.na(full_word(options$name, "MATRIX"))], 1))
  says <- function(pattern) any(grepl(pattern, run$results$title, ignore.case = TRUE))
  # Only the classical methods have the sandwich, and iterative two stage has only the scores.
  if (identical(asked, "S") || says("^Iterative")) {
    "score"
  } else if (identical(asked, "R") || !says("^First Order|^Laplacian")) {
    "observed"
  } else {
    "sandwich"
  }
}

#' Print the table of `beside_nonmem()`
#' @param table NULL, or that data frame.
#' @param digits Number: significant digits.
#' @noRd
print_beside_nonmem <- function(table, digits) {
  if (is.null(table)) {
    return(invisible())
  }
  objective <- attr(table, "objective")
  has_errors <- !all(is.na(table$nonmem.std.error))
  has_moved <- any(abs(table$estimate / table$nonmem.estimate - 1) > 1e-9, na.rm = TRUE)
  writeLines(c(
    "",
    wrapped(
      "Beside NONMEM (",
      toString(c(attr(table, "title"), sprintf("objective %.2f", objective[is.finite(objective)]))),
      "). ",
      if (has_errors) "Both standard errors are " else "It gave no standard errors. Ours are ",
      fill_in("of type {quoted(attr(table, 'type'))}"),
      if (has_errors) fill_in(" (in NONMEM, {nonmem_matrices[[attr(table, 'type')]]})"),
      if (has_moved) "." else ", at NONMEM's estimates."
    )
  ))
  shift <- (table$nonmem.estimate - table$estimate) / table$std.error
  print_columns(
    table$term,
    compact(list(
      NONMEM = significant(table$nonmem.estimate, digits),
      Exact = if (has_moved) significant(table$estimate, digits),
      `Gap in SEs` = if (has_moved) sprintf("%.2f", shift),
      `SE (NONMEM)` = if (has_errors) significant(table$nonmem.std.error, digits),
      `SE (exact)` = significant(table$std.error, digits),
      Ratio = if (has_errors) sprintf("%.2f", table$nonmem.std.error / table$std.error)
    ))
  )
}
