# Running the core's routines on a finite mixture.

#' Run a routine of the core on a mixture
#' @param model A `latentfim_mixture_model`.
#' @param routine String.
#' @param theta Numbers: the whole vector.
#' @param ... Further elements of the routine's input.
#' @param settings List from `saem_control()`.
#' @noRd
solve_mixture <- function(model, routine, theta, ..., settings = saem_control()) {
  core <- list(
    family = model$family,
    components = model$components,
    free = mixture_parameters(model)$free,
    dimension = if (has_matrices(model)) max(1, length(model[["columns"]])),
    diagonal = is_diagonal(model),
    shared = model$shared
  )
  input <- list(model = core, theta = as.double(theta), ...)
  call_core(routine, input, settings, explain = function(failure) {
    switch(
      failure$failure,
      collapsed = refuse_collapsed(model, input),
      out_of_order = abort(
        "out_of_order",
        "From every start the means left the order in which `fixed` numbers the ",
        "components. They are numbered by increasing mean."
      )
    )
  })
}

#' Maximise a mixture's likelihood
#' @inheritParams check_enough_values
#' @param start Numbers: the whole vector, NA where the data should give the value.
#' @param method String.
#' @param control List from `saem_control()`.
#' @param ... Further input: the flag `try_fewer`; `like`, values whose labels the result takes; or
#'   `stopped`, values to go on from.
#' @return List: the core's result.
#' @noRd
fit_sample <- function(model, sample, start, method, control, ...) {
  solve_mixture(
    model,
    "mixture_fit",
    start,
    y = sample$y,
    weights = sample$weights,
    control = if (method == "saem") core_control(control),
    ...,
    settings = control
  )
}
