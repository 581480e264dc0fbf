# What a fit's NONMEM run says about its objective.

#' Whether a NONMEM run's last step is Laplace's method without INTERACTION
#' @param run NULL, or a fit's `run`.
#' @noRd
lacks_interaction <- function(run) {
  has <- function(option) !is.null(run) && !is.null(estimation_option(run$stream, option, 3))
  has("LAPLACIAN") && !(run$results$interaction %||% has("INTERACTION"))
}

#' What the .phi file has for each subject
#' @param fit A `latentfim_mixed_fit` at the estimates of its run.
#' @param problem List from `problem_of(fit)`.
#' @return List, in which what the file lacks is NULL: `objectives`, and a matrix of `effects`.
#' @noRd
recorded_individuals <- function(fit, problem) {
  table <- fit$run$results$individuals
  if (is.null(table[["ID"]]) || length(records_named(fit$run$stream, "LEVEL"))) {
    return(list())
  }
  ids <- rle(fit$data[["ID"]] %||% 1)
  rows <- problem$records$row[match(seq_along(problem$units$ids), problem$records$subject)]
  at <- findInterval(rows - 1, cumsum(ids$lengths)) + 1
  # An ID may come back, so IDs are matched only if the file has other individuals than the data.
  if (nrow(table) != length(ids$values)) {
    at <- match(ids$values[at], table$ID)
  }
  names <- unlist(subject_blocks(problem$model))
  has_effects <- length(names) && all(names %in% names(table)) && !anyNA(table[at, names])
  list(
    objectives = table[["OBJ"]][at],
    effects = if (has_effects) as.matrix(table[at, names, drop = FALSE])
  )
}
