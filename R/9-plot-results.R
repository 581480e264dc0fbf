# Plots of results other than fits.

#' @rdname profile.latentfim_fit
#' @export
plot.latentfim_profile <- function(x, level = 0.95, ...) {
  check_no_dots(...)
  level <- check_fraction(level, "level")
  points <- data.frame(panel = in_order(x$term), value = x$value, statistic = x$z^2)
  canvas(points, x = "value", y = "statistic") +
    ggplot2::geom_hline(yintercept = stats::qchisq(level, 1), linetype = 2) +
    ggplot2::geom_line(colour = palette[[1]]) +
    ggplot2::geom_point(colour = palette[[1]], size = 1) +
    panels("free_x") +
    ggplot2::labs(
      x = NULL,
      y = "Likelihood-ratio statistic",
      caption = paste0("The ", 100 * level, "% interval lies below the dashed line.")
    )
}

#' @export
plot.latentfim_expected <- function(x, ...) {
  warn_of_dots(...)
  if (x$exact) {
    abort("argument", "This information is exact, so there is no convergence to plot.")
  }
  if (anyNA(x$inv_FIM)) {
    abort(
      "argument",
      "This design does not identify every parameter, so it has no determinant to plot."
    )
  }
  count <- length(x$batches)
  panel <- in_order(c(paste("RSE%", names(x$theta)), "Normalised determinant"))
  after <- function(used) {
    batches <- x$batches[seq_len(used)]
    information <- Reduce(`+`, batches) / used
    scale <- outer(sqrt(diag(information)), sqrt(diag(information)))
    covariance <- solve(information / scale) / scale
    criteria <- design_criteria(information, covariance, batches, x$theta, x$level)
    data.frame(subjects = x$n_simulated * used / count, criteria, panel)
  }
  path <- do.call(rbind, lapply(unique(round(seq(4, count, length.out = 60))), after))
  canvas(path, x = "subjects", y = "value") +
    ggplot2::geom_ribbon(
      mapping(ymin = "lower", ymax = "upper"),
      fill = palette[[1]],
      alpha = 0.2
    ) +
    ggplot2::geom_line(colour = palette[[1]]) +
    ggplot2::scale_x_continuous(labels = function(subjects) subjects / 1000) +
    panels() +
    ggplot2::labs(
      x = "Thousands of simulated subjects",
      y = paste0("Value with its ", 100 * x$level, "% Monte Carlo interval")
    )
}

#' @export
plot.latentfim_study <- function(x, type = NULL, ...) {
  warn_of_dots(...)
  switch(
    study_table(x, type, "type", c("coverage", "density")),
    coverage = plot_coverage(x),
    density = plot_deviations(x)
  )
}

#' Plot the coverage of each kind of interval
#' @param study A `latentfim_study`.
#' @noRd
plot_coverage <- function(study) {
  table <- study$coverage
  table[c("term", "estimator")] <- lapply(table[c("term", "estimator")], in_order)
  table[c("lower", "upper")] <- table$coverage + outer(table$coverage.error, c(-2, 2))
  canvas(table, x = "term", y = "coverage", ymin = "lower", ymax = "upper", colour = "estimator") +
    ggplot2::geom_hline(yintercept = study$level, linetype = 2) +
    ggplot2::geom_pointrange(position = ggplot2::position_dodge(0.4), na.rm = TRUE) +
    two_colours() +
    ggplot2::labs(x = NULL, y = "Coverage, with two Monte Carlo errors")
}

#' Plot the densities of the diagonal entries' deviations from the expected information
#' @inheritParams plot_coverage
#' @noRd
plot_deviations <- function(study) {
  of_entry <- function(term, estimator) {
    expected <- study$expected$FIM[term, term]
    values <- stats::na.omit(study$matrices[[estimator]][, term, term])
    deviation <- sqrt(study$n_subjects) * (values - expected)
    # An entry that is the same in every data set has no density.
    if (isTRUE(stats::sd(deviation) > 1e-8 * expected)) {
      data.frame(deviation = c(deviation), panel = term, estimator)
    }
  }
  entries <- expand.grid(names(study$theta), names(study$matrices), stringsAsFactors = FALSE)
  deviations <- do.call(rbind, Map(of_entry, entries[[1]], entries[[2]]))
  deviations[c("panel", "estimator")] <- lapply(deviations[c("panel", "estimator")], in_order)
  canvas(deviations, x = "deviation", colour = "estimator") +
    ggplot2::geom_density(key_glyph = "path") +
    two_colours() +
    panels("free") +
    ggplot2::labs(x = "Root of n times the deviation from the expected information", y = "Density")
}
