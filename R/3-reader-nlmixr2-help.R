# The help page on how results for nlmixr2's models differ from nlmixr2's own.

#' Differences from nlmixr2 and rxode2
#'
#' A model from [as_mixed_model()] reads its data by the default rules of rxode2 5.0 and nlmixr2est
#' 5.0. This page lists where its results still differ.
#'
#' @section Dosing records:
#' Each of these gives a warning when a model is fitted to the data or simulated with them, but not
#' for a fit's `newdata`. The warning names the rows, and has the class shown, after
#' `latentfim_warning_`. It may also come where the difference is nil.
#'
#' | class | latentfim | rxode2 |
#' | --- | --- | --- |
#' | `troughs` | a sample listed before a dose at its time is a trough | it follows the dose |
#' | `ties` | rows with one time act in the data's order | resets come first and samples last |
#' | `delayed_covariates` | covariates change at their rows | lags and infusions move the change |
#' | `pending_doses` | a reset cancels a dose within its lag | the dose still arrives |
#' | | a reset ends an infusion | its end still subtracts the rate |
#' | | a restarted clock cancels additional doses | they come at shifted times |
#' | `steady_state` | `SS` 2 adds the effect of its doses | it adds the baseline again too |
#' | | `SS` 2 leaves a running infusion as it is | amounts may become negative |
#' | | inputs follow the clock before the row | the clock runs on from the row |
#' | | a lagged infusion repeats as without `SS` | it may end at other times |
#' | `start` | equations start at time 0 and at each reset | not always, if the clock restarts |
#' | | `EVID` 2 turns a compartment on at its time | it may resume otherwise |
#' | `dose_history` | `tad()` and `podo()` count each dose | infusions and resets are miscounted |
#' | | a lagged steady state is one dose | it is two |
#'
#' Where a model has both `linCmt()` and equations, rxode2 also differs at steady states and where
#' covariates change. These have the same warnings.
#'
#' The checks of [latentfim-data] apply too. So a clock that restarts with a dose begins a new
#' period, with a warning, where rxode2 would sort the rows. Rows flagged in a column `C` are left
#' out. The other names that rxode2 has for `AMT`, `CMT` and `EVID` (`VALUE`, `STATE`, `VAR`,
#' `YTYPE` and `METHOD`) do not describe doses here, and give a warning.
#'
#' rxode2 5.0.1 has faults that latentfim does not follow, and does not warn of. It may give `f()`
#' and `alag()` of `linCmt()` to the wrong compartment, pass one subject's amounts to the next if
#' `linCmt()` has a lag, and leave a covariate missing in a subject's first row.
#'
#' @section The model:
#' * A name that is assigned only under `if` is missing where no branch assigns it. That is an error
#'   which names it. rxode2 keeps the value from an earlier row.
#' * rxode2 replaces a zero by a tiny number in `log()`, in divisors and in powers. latentfim does
#'   not, so `prop()` at a prediction of zero is an error.
#' * Three things that nlmixr2 passes over in silence are refused: `sd()` or `cor()` in a further
#'   row of a block, names of an endpoint's arguments that contradict their order, and parameters
#'   that `linCmt()` would leave out or could take in two ways.
#'
#' @section Censoring:
#' `LIMIT` truncates the response of every row that has it, as in Beal's (2001) methods M2 and M4.
#' The response is taken to lie on the side of `LIMIT` where it was observed. nlmixr2 takes an
#' uncensored response's side from the prediction, so the two differ if that crosses `LIMIT`.
#' Simulated responses are not truncated, in either package, and latentfim warns of that.
#'
#' @section Results:
#' | | latentfim | nlmixr2 |
#' | --- | --- | --- |
#' | likelihood | exact, to a reported error | FOCEi's approximation, or quadrature after SAEM |
#' | first variances | from the data | from `ini()` |
#' | CWRES | decorrelated within each subject | each divided by its standard deviation |
#' | NPDE | 1,000 simulations; ties broken at random | 300 simulations |
#' | shrinkage | of the conditional means, about zero | of the modes, about their mean |
#' | censored rows' residuals | `NA`, except NPDE | from a simulated response |
#'
#' The objective function in [summary()] is on nlmixr2's scale: under `lnorm()` it is that of the
#' response, not of its logarithm, so error models can be compared.
#'
#' So latentfim's CWRES are close to independent, as NONMEM's are, and nlmixr2's are correlated
#' within a subject. Both have a variance near 1 under a right model. Row by row, neither CWRES nor
#' NPDE agree between the packages. [residuals.latentfim_mixed_fit()] defines latentfim's.
#'
#' @references
#' Beal SL (2001). Ways to fit a PK model with some data below the quantification limit. *Journal of
#' Pharmacokinetics and Pharmacodynamics* 28, 481-504.
#' @seealso [as_mixed_model()], `vignette("switching")`
#' @name latentfim-nlmixr2
NULL
