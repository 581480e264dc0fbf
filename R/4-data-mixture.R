# Reading a mixture's data: a vector, or a matrix with named columns and NA in its missing cells.

#' A mixture's data
#' @param model A `latentfim_mixture_model`.
#' @param y,weights The arguments.
#' @param name String: what the user calls `y`.
#' @return List: `y`, `weights` and the count `missing`.
#' @noRd
read_sample <- function(model, y, weights, name) {
  y <- if (!missing(y)) one_or_more_columns(y)
  if (NCOL(y) > 1 && model$family == "poisson") {
    abort("data", "A Poisson mixture is of one variable, but {ticked(name)} has several.")
  }
  y <- if (NCOL(y) > 1) {
    read_variables(y, name)
  } else {
    stats::setNames(read_values(model, y, name), names(y))
  }
  if (!is.null(weights)) {
    weights <- as_numbers(weights, "weights", NULL)
    if (length(weights) != NROW(y)) {
      each <- if (is.matrix(y)) "each row of " else "each of "
      abort("data", "`weights` must have one value for {each}{ticked(name)}.")
    }
    is_frequency <- is.finite(weights) & weights >= 0 & weights == round(weights) & weights <= 1e15
    refuse_rows(
      NULL,
      !is_frequency,
      "data",
      "`weights` must be frequencies (whole numbers, not negative), but are not"
    )
  }
  missing <- if (anyNA(y)) which(is_unobserved(y)) else integer()
  if (length(missing)) {
    announce_left_out(c(responses = length(missing), subjects = 0))
    y <- if (is.matrix(y)) {
      `rownames<-`(y, row_labels(y))[-missing, , drop = FALSE]
    } else {
      stats::setNames(y, row_labels(y))[-missing]
    }
    weights <- weights[-missing]
  }
  if (!sum(weights %||% NROW(y))) {
    abort("data", "{ticked(name)} has no observations.")
  }
  list(y = y, weights = weights, missing = length(missing))
}

#' Data with a lone column taken out of its data frame
#' @param y The argument.
#' @noRd
one_or_more_columns <- function(y) if (is.data.frame(y) && length(y) == 1) y[[1]] else y

#' Which values, or rows, have nothing observed
#' @param y Numbers, or a matrix.
#' @noRd
is_unobserved <- function(y) if (is.matrix(y)) rowSums(!is.na(y)) == 0 else is.na(y)

#' The names of the values or rows, or else their positions
#' @inheritParams is_unobserved
#' @noRd
row_labels <- function(y) (if (is.matrix(y)) rownames(y) else names(y)) %||% seq_len(NROW(y))

#' Several columns as a matrix of numbers
#' @param y Matrix or data frame.
#' @inheritParams read_sample
#' @param columns NULL for all, or character: the columns wanted, in order.
#' @noRd
read_variables <- function(y, name, columns = NULL) {
  if (length(dim(y)) != 2) {
    abort("data", "{ticked(name)} must be a matrix or a data frame.")
  }
  if (is.null(colnames(y)) && length(columns) == ncol(y)) {
    colnames(y) <- columns
  }
  labels <- if (!is.data.frame(y) || .row_names_info(y) > 0) rownames(y)
  data <- plain_data(
    if (is.data.frame(y)) y else as.data.frame(`rownames<-`(unclass(y), NULL)),
    name
  )
  columns <- columns %||% names(data)
  if (anyNA(columns) || !all(nzchar(columns))) {
    abort("data", "Every column of {ticked(name)} needs a name.")
  }
  check_limit(length(columns), "mixture_columns", "columns in a mixture")
  read <- function(column) {
    values <- required_column(data, column, "a variable of the mixture")
    if (is.factor(values) || is.character(values)) {
      abort(
        "text",
        "A Gaussian mixture needs numbers, but the column {ticked(column)}",
        if (is.factor(values)) " is a factor" else " is text",
        ". Leave it out, or convert it."
      )
    }
    values <- as_numbers(values, column, NULL)
    check_finite(values, column, NULL, !is.na(values))
    values
  }
  structure(
    unlist(lapply(columns, read)),
    dim = c(nrow(data), length(columns)),
    dimnames = list(labels, columns)
  )
}

#' New data for a fitted mixture
#' @inheritParams read_sample
#' @param newdata The argument.
#' @noRd
read_new_values <- function(model, newdata) {
  values <- one_or_more_columns(newdata)
  if (is.null(model[["columns"]])) {
    return(read_values(model, values, "newdata"))
  }
  if (is.matrix(values)) {
    newdata <- values
  } else if (is.numeric(newdata) && is.null(dim(newdata))) {
    newdata <- t(newdata)
  }
  read_variables(newdata, "newdata", model$columns)
}

#' Values that a mixture could give, or NA
#' @inheritParams read_sample
#' @noRd
read_values <- function(model, y, name) {
  if (is.null(y) || is.data.frame(y)) {
    abort("data", "{ticked(name)} must be a vector of numbers.")
  }
  y <- as_numbers(y, name, NULL)
  check_finite(y, name, NULL, !is.na(y))
  if (model$family == "poisson") {
    about <- paste("A Poisson mixture needs counts, but", ticked(name), "is")
    refuse_rows(NULL, y < 0, "response", paste(about, "negative"))
    refuse_rows(
      NULL,
      y != round(y),
      "response",
      paste(about, "fractional"),
      " For measurements use `family = \"gaussian\"`."
    )
  }
  y
}

#' Stop if the data are constant, or have fewer distinct values than there are components
#' @param model A `latentfim_mixture_model`.
#' @param sample List from `read_sample()`.
#' @noRd
check_enough_values <- function(model, sample) {
  if (is.matrix(sample$y)) {
    return(check_enough_rows(model, counted_rows(sample)))
  }
  y <- if (is.null(sample$weights)) sample$y else sample$y[sample$weights > 0]
  distinct <- unique(utils::head(y, 1000))
  if (length(distinct) <= model$components) {
    distinct <- unique(y)
  }
  if (length(distinct) == 1) {
    abort("constant_data", "The data are constant: every value is {distinct}.")
  }
  if (length(distinct) < model$components) {
    abort(
      "too_many_components",
      "The data have only {length(distinct)} distinct values for {model$components} components. ",
      "Use fewer components."
    )
  }
}

#' The rows of a sample that have some weight
#' @inheritParams check_enough_values
#' @noRd
counted_rows <- function(sample) {
  if (is.null(sample$weights)) sample$y else sample$y[sample$weights > 0, , drop = FALSE]
}

#' Stop if a column is empty or constant, or the rows are too few for any covariance
#' @inheritParams read_sample
#' @param y Matrix.
#' @noRd
check_enough_rows <- function(model, y) {
  for (column in colnames(y)) {
    values <- y[, column]
    if (anyNA(values) && all(is.na(values))) {
      abort("data", "The column {ticked(column)} has no observations. Leave it out.")
    }
    width <- max(values, na.rm = TRUE) - min(values, na.rm = TRUE)
    if (width == 0) {
      abort("constant_data", "The column {ticked(column)} is constant. Leave it out.")
    }
    # The information holds the fourth power of a column's scale.
    if (abs(log10(width)) > 60) {
      abort(
        "data",
        "The column {ticked(column)} spans {signif(width, 2)}, ",
        "which is beyond double precision here. Change its units."
      )
    }
  }
  spread <- if (is_diagonal(model)) 1 else ncol(y)
  needed <- model$components + spread * if (model$shared) 1 else model$components
  if (nrow(y) < needed && !length(model$fixed)) {
    abort(
      "too_many_components",
      "The data have only {counted(nrow(y), 'row')}, and this mixture needs at least {needed}. ",
      "{simpler_mixtures(model)}"
    )
  }
  # Repeated rows add nothing to the rank of a covariance matrix, so count the distinct rows.
  has_enough <- function(rows) nrow(unique(rows)) >= needed
  if (!length(model$fixed) && !has_enough(utils::head(y, 4 * needed)) && !has_enough(y)) {
    refuse_collapsed(model, list(y = y))
  }
}

#' Stop if a column is a linear function of the others, which leaves no density
#' @inheritParams check_enough_rows
#' @noRd
check_independent_columns <- function(y) {
  complete <- scale(y[stats::complete.cases(y), , drop = FALSE])
  if (nrow(complete) <= ncol(y) || anyNA(complete)) {
    return(invisible())
  }
  decomposition <- qr(complete, tol = 1e-5)
  redundant <- colnames(y)[decomposition$pivot[-seq_len(decomposition$rank)]]
  if (length(redundant)) {
    abort(
      "collinear",
      "{ticked(redundant)} can be computed from the other columns, ",
      "so no covariance matrix has an inverse. Leave ",
      if (length(redundant) == 1) "it" else "them",
      " out."
    )
  }
}

#' Stop because no start led to a solution
#' @param model A `latentfim_mixture_model`.
#' @param sample List with `y` and `weights`.
#' @noRd
refuse_collapsed <- function(model, sample) {
  if (is.null(model[["columns"]])) {
    abort(
      "collapsed",
      "From every start a component emptied or collapsed onto a single value. ",
      "Try fewer components",
      if (model$family == "gaussian") ", or fix the variances",
      "."
    )
  }
  y <- counted_rows(sample)
  if (!is_diagonal(model)) {
    check_independent_columns(y)
  }
  is_coarse <- apply(y, 2, function(values) length(unique(values)) <= min(10, nrow(y) / 5))
  abort(
    "collapsed",
    "From every start a component emptied, or collapsed onto a few rows or tied values: ",
    "there are too many components for these data. {simpler_mixtures(model)}",
    if (any(is_coarse)) {
      paste0(" There are few distinct values in ", ticked(colnames(y)[is_coarse]), ".")
    }
  )
}

#' A sentence that suggests multivariate mixtures with fewer parameters
#' @param model A `latentfim_mixture_model`.
#' @noRd
simpler_mixtures <- function(model) {
  ways <- c(
    if (model$components > 1) "fewer components",
    if (model$components > 1 && !model$shared) "`shared = TRUE`",
    if (is_diagonal(model)) "fewer columns" else "`covariance = \"diagonal\"`"
  )
  paste0("Try ", enumerate(ways, "or"), ".")
}
