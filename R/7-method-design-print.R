# Printing a chosen design: its values, its gain over the start, and where it is flat.

#' @rdname optimal_design
#' @export
print.latentfim_design <- function(x, digits = 4, ...) {
  warn_of_dots(...)
  search <- x$search
  draws <- length(search$draws)
  writeLines(wrapped(
    if (x$converged) "Optimal design" else "Best design of an unfinished search",
    " (criterion: ",
    search$criteria[[1]]$label,
    if (draws > 1) paste(", over", counted(draws, "draw")),
    ")"
  ))
  for (arm in seq_along(x$design)) {
    writeLines(c("", paste0("Arm ", arm, ": ", counted(x$n_subjects[[arm]], "subject"))))
    writeLines(describe_choices(search, arm, digits))
  }
  error <- if (isTRUE(x$efficiency_error > 0)) {
    paste0(" (Monte Carlo error ", significant(x$efficiency_error, 1), ")")
  }
  efficiency <- significant(x$efficiency, digits - 1)
  writeLines(c("", paste0("Efficiency against the start: ", efficiency, error), ""))
  rse <- lapply(x[c("initial", "information")], function(one) significant(one$RSE, digits - 1))
  theta <- x$information$theta
  print_columns(
    names(theta),
    list(Value = significant(theta, digits), `RSE% at the start` = rse[[1]], `RSE%` = rse[[2]])
  )
  writeLines(describe_flatness(x, digits))
  invisible(x)
}

#' A line for each varied column of an arm, with its values
#' @inheritParams new_judge
#' @param arm,digits Whole numbers.
#' @noRd
describe_choices <- function(search, arm, digits) {
  space <- search$space
  data <- planned_rows(space, list(search$plan), arm)
  describe <- function(name) {
    moves <- is_movable(name, list(per = "row"), space$roles)
    values <- data[[name]][moves[data$.row]]
    values <- if (is.numeric(values)) significant(values, digits) else as.character(values)
    paste0("  ", wrapped(name, ": ", toString(if (all(values == values[1])) values[1] else values)))
  }
  as.character(unlist(lapply(colnames(space$x), describe)))
}

#' The lines that say where an optimum is flat
#' @inheritParams optimal_design
#' @noRd
describe_flatness <- function(x, digits) {
  flat <- x$flat[!duplicated(x$flat[-1]), ]
  describe <- function(column, value, lower, upper) {
    others <- significant(setdiff(c(lower, upper), value), digits)
    paste(column, significant(value, digits), "to", paste(others, collapse = " or "))
  }
  ranges <- mapply(describe, flat$column, flat$value, flat$lower, flat$upper)
  is_no_gain <- isTRUE(x$efficiency < 1 + max(flat_loss, 2 * x$efficiency_error))
  tolerance <- x$search[["tolerance"]] %||% 0
  lines <- c(
    if (is_no_gain) "No clear gain over the start was found.",
    if (tolerance > search_tolerances[["simulated"]]) {
      wrapped(
        "This model is costly to simulate, so gains below ",
        significant(100 * tolerance, 2),
        "% were not pursued."
      )
    },
    if (nrow(flat)) {
      wrapped(
        "The optimum is flat: it costs under 0.5% to move any one of ",
        paste(ranges, collapse = "; "),
        "."
      )
    }
  )
  as.character(if (length(lines)) c("", lines))
}
